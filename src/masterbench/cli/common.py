"""Flags and printing that several commands share."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from masterbench.errors import InputError, shorten

if TYPE_CHECKING:
    import pandas as pd


class Format(StrEnum):
    text = "text"
    json = "json"
    csv = "csv"


ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A TOML, SBML or Antimony file, or a case's name.")
]
FormatFlag = Annotated[Format, typer.Option("--format", help="What to print on standard output.")]
QuantityFlag = Annotated[
    str,
    typer.Option(
        metavar="Q",
        help="distribution, moments, stationary, quasi-stationary, first-passage or observable.",
    ),
]
TimeFlag = Annotated[
    list[str] | None, typer.Option("--time", metavar="T1,T2,...", help="The output times.")
]
TargetFlag = Annotated[
    str | None, typer.Option(metavar="CONDITION", help='The states to reach, as in "A == 0".')
]
SetFlag = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial count."),
]
HoldFlag = Annotated[
    list[str] | None, typer.Option("--hold", metavar="SPECIES", help="Keep a species constant.")
]
SeedFlag = Annotated[int, typer.Option(metavar="S", help="One seed gives one result.")]
SchedulerFlag = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over a Dask cluster.")
]
PluginFlag = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE", help="A Python file with your own method or case."),
]


def split_list(given: str | Sequence[str] | None) -> list[str]:
    """The items of a flag that takes a comma-separated list and may be repeated."""
    texts = [given] if isinstance(given, str) else given or ()
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def parse_times(given: str | Sequence[str] | None) -> list[float]:
    times = []
    for item in split_list(given):
        try:
            times.append(float(item))
        except ValueError:
            raise InputError(
                f"--time takes numbers, as in 0.5,1,2, not {shorten(item)!r}"
            ) from None
    return times


def parse_pairs(given: Iterable[str] | None, flag: str) -> dict[str, str]:
    """The ``NAME=VALUE`` pairs of a repeated flag."""
    pairs: dict[str, str] = {}
    for text in given or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {shorten(text)!r}")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {shorten(name)} two values")
    return pairs


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


def print_rows(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    """Print a readable table. No cell is read as markup, and no number is cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(readable(cell)) for cell in row))
    with console.capture() as captured:
        console.print(table)
    lines = [title] * bool(title) + [line.rstrip() for line in captured.get().splitlines()]
    print("\n".join(lines))


def print_table(table: pd.DataFrame, style: Format) -> None:
    """Print a table as text, as CSV or as a JSON list of objects."""
    from masterbench.formats.output import csv_text
    from masterbench.solution import plain

    if style is Format.json:
        print_json(plain(table.astype(object).where(table.notna(), None).to_dict("records")))
    elif style is Format.csv:
        sys.stdout.write(csv_text(table))
    else:
        print_rows([str(name) for name in table.columns], table.itertuples(index=False))


def readable(cell: object) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.6g}"
    return "" if cell is None else str(cell)
