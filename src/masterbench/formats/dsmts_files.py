"""The files of the Discrete Stochastic Model Test Suite."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from masterbench.arrays import Floats
from masterbench.errors import InputError, shorten
from masterbench.model.values import place

from .delimited import DelimitedText
from .text import read_text

_SETTINGS = "-settings.txt"
_WHERE_CASES_LIE = ("", "*/", "stochastic/*/", "cases/stochastic/*/")
_TESTS_OF_DISTRIB = range(40, 101)


class Expected(NamedTuple):
    """``mean`` and ``sd`` have one row a time and one column a variable."""

    variables: list[str]
    times: Floats
    mean: Floats
    sd: Floats
    z_range: tuple[float, float]
    y_range: tuple[float, float]


class SuiteCase(NamedTuple):
    name: str
    folder: Path

    @property
    def out_of_scope(self) -> bool:
        return self.name.isdecimal() and int(self.name) in _TESTS_OF_DISTRIB

    def model_file(self) -> Path:
        """The model in the latest level and version of SBML that the folder has."""
        files = [f for f in self.folder.glob("*.xml") if f.name.startswith(f"{self.name}-sbml-")]
        if not files:
            raise InputError(f"{self.folder} has no {self.name}-sbml-*.xml")
        return max(files)

    def expected(self) -> Expected:
        with place(f"{self.name}{_SETTINGS}"):
            text = read_text(self.folder / f"{self.name}{_SETTINGS}")
            settings = {k.strip(): v.strip() for k, v in re.findall(r"(?m)^(.*?):(.*)", text)}
            variables = re.findall(r"\w+", settings.get("variables", ""))
            if not variables:
                raise InputError("names no variables")
            if settings.get("concentration"):
                raise InputError("asks for concentrations, and only amounts are supported")
            ranges = _range(settings, "meanRange", 3), _range(settings, "sdRange", 5)
        wanted = ["time", *(f"{name}-{what}" for what in ("mean", "sd") for name in variables)]
        with place(f"{self.name}-results.csv"):
            text = read_text(self.folder / f"{self.name}-results.csv")
            table = DelimitedText(text, lambda cell: cell in wanted)
            header = ["time" if cell == "Time" else cell for cell in table.header]
            if missing := [name for name in wanted if name not in header]:
                raise InputError(f"has no column {shorten(missing[0])}")
            columns = table.columns({header.index(name): False for name in wanted})
            values = np.column_stack([columns[header.index(name)] for name in wanted])
            if not len(values) or (np.diff(values[:, 0]) <= 0).any():
                raise InputError("needs rows at rising times")
        mean, sd = np.hsplit(values[:, 1:], 2)
        return Expected(variables, values[:, 0], mean, sd, *ranges)


def find_cases(folder: Path) -> list[SuiteCase]:
    """The cases in the suite's folder, in a checkout of its repository, or in one case's folder."""
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder")
    for where in _WHERE_CASES_LIE:
        if files := sorted(f for f in folder.glob(f"{where}*{_SETTINGS}") if f.name[0] != "."):
            return [SuiteCase(file.name.removesuffix(_SETTINGS), file.parent) for file in files]
    raise InputError(f"{folder} has no case of the suite, such as 00001/00001{_SETTINGS}")


def _range(settings: dict[str, str], key: str, usual: float) -> tuple[float, float]:
    if not settings.get(key):
        return -usual, usual
    try:
        low, high = map(float, settings[key].strip("()").split(","))
    except ValueError:
        raise InputError(f"{key} must be two numbers, as in (-3, 3)") from None
    return low, high
