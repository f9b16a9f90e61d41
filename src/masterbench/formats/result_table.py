"""Read a baseline or a run's results.csv, also after a spreadsheet has saved it."""

from __future__ import annotations

import math
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from masterbench.errors import InputError, shorten

from .delimited import MAX_TABLE_BYTES, DelimitedText
from .text import read_text


def read_result_table(path: Path, numbers: Collection[str]) -> pd.DataFrame:
    """The rows by their line in the file. All is text but the ``numbers``; an empty one is NaN."""
    file = DelimitedText(read_text(path, MAX_TABLE_BYTES), lambda cell: cell.lower() == "question")
    header = [heading.lower() for heading in file.header]
    if "question" not in header:
        raise InputError("has no header with a column question")
    if twice := [heading for heading in header if heading and header.count(heading) > 1]:
        raise InputError(f"has two columns for {shorten(twice[0])}")
    # An apostrophe is how ``csv_text`` keeps a spreadsheet from running a cell.
    rows = {line: [cell.removeprefix("'") for cell in cells] for line, cells in file.texts()}
    table = pd.DataFrame(list(rows.values()), list(rows), header, dtype=str)
    for column in (heading for heading in header if heading in numbers):
        table[column] = [_number(*cell, column) for cell in zip(rows, table[column], strict=True)]
    return table


def _number(line: int, cell: str, column: str) -> float:
    try:
        return float(cell.replace(",", ".")) if cell else math.nan
    except ValueError:
        raise InputError(f"line {line}, column {column}: {shorten(cell)!r} is no number") from None
