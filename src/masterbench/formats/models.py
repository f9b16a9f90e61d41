"""Get a model from whatever a user names it by."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from masterbench.errors import InputError, unknown
from masterbench.model import Model
from masterbench.model.values import Value, place
from masterbench.registry import case_names, get_case

from .text import read_text
from .toml_model import parse_toml_model

ModelSource = Model | str | os.PathLike[str]


def load_model(
    source: ModelSource, set: Mapping[str, Value] | None = None, hold: Iterable[str] = ()
) -> Model:
    """Read a model file, or take a case's name or a finished model.

    ``set`` changes parameters and initial counts, and ``hold`` keeps species constant.
    """
    model = source if isinstance(source, Model) else _read(Path(source))
    held = [hold] if isinstance(hold, str) else list(hold)
    return model.changed(set, held) if set or held else model


def _read(path: Path) -> Model:
    name = str(path)
    if not os.path.isfile(path) and name in case_names():
        return get_case(name).model()
    with place(name):
        if not os.path.exists(path) and name == path.stem:
            raise InputError(f"no such file, and {unknown('case', name, case_names())}")
        return parse_toml_model(read_text(path))
