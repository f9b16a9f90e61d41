"""Write a model in another format."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from masterbench.errors import InputError
from masterbench.formats.models import ModelSource, load_model
from masterbench.formats.output import spare_the_model, write_text
from masterbench.formats.sbml_writer import to_sbml
from masterbench.formats.toml_writer import to_toml
from masterbench.model import Network
from masterbench.model.diagnosis import model_warnings
from masterbench.model.values import Value

from .common import warn_of

_WRITERS = {".xml": ("SBML", to_sbml), ".sbml": ("SBML", to_sbml), ".toml": ("TOML", to_toml)}


def convert(
    model: ModelSource,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Value] | None = None,
    hold: Iterable[str] = (),
) -> pd.DataFrame:
    """Write ``model`` to ``out``, as SBML (.xml or .sbml) or TOML. Gives a row on what it wrote."""
    path = Path(out)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"the name {path} must end in .xml or .sbml for SBML, or in .toml")
    network = load_model(model, set, hold)
    if not isinstance(network, Network):
        raise InputError("only a reaction network can be converted, not a diffusion")
    spare_the_model(model, path)
    language, write = _WRITERS[path.suffix.lower()]
    write_text(path, write(network))
    warn_of(model_warnings(network))
    sizes = {"species": network.names, "reactions": network.channels, "events": network.resets}
    return pd.DataFrame(
        [{"file": str(path), "format": language} | {k: len(v) for k, v in sizes.items()}]
    )
