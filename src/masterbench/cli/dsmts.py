"""``masterbench dsmts``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from masterbench.commands import defaults
from masterbench.settings import DEFAULT_SAMPLES

from . import flags
from .common import (
    Format,
    FormatFlag,
    PluginFlag,
    SeedFlag,
    notes_stream,
    print_rows,
    print_table,
    prints_aside,
    records,
    split_list,
)

if TYPE_CHECKING:
    import pandas as pd


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Has a folder for each case.")],
    methods: Annotated[
        list[str] | None, typer.Option(metavar="A,B", show_default=",".join(defaults.DSMTS_METHODS))
    ] = None,
    cases: Annotated[list[str] | None, typer.Option(metavar="1,2", show_default="all")] = None,
    samples: flags.Samples = DEFAULT_SAMPLES,
    seed: SeedFlag = 0,
    option: flags.MethodOptions = None,
    workers: flags.Workers = None,
    plugin: PluginFlag = None,
    style: FormatFlag = Format.text,
) -> None:
    """Run methods on the Discrete Stochastic Model Test Suite. Exits 1 on a failure."""
    from masterbench.commands.dsmts import STATUSES, dsmts

    with prints_aside():
        table = dsmts(
            folder,
            split_list(methods or defaults.DSMTS_METHODS),
            cases=split_list(cases) or None,
            samples=samples,
            seed=seed,
            options=flags.pairs(option, "--option"),
            workers=workers,
            plugins=plugin or (),
        )
    if style is not Format.text:
        print_table(table, style)
    notes = notes_stream(style)
    for method, rows in table.groupby("method", sort=False):
        if style is Format.text:
            _print_method(rows)
        counts = rows["status"].value_counts()
        tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES if status in counts)
        if rows["status"].isin(STATUSES[-2:]).all():
            tally += "; nothing ran, which is a failure"
        print(f"{method}: {tally}\n", file=notes)
    if not table.attrs["passed"]:
        raise typer.Exit(1)


def _print_method(rows: pd.DataFrame) -> None:
    shown = rows[rows["status"] != "out-of-scope"].dropna(axis="columns", how="all")
    numbers = [name for name in shown.columns[4:] if name != "seconds"]
    print_rows(
        ["case", "status", *(name.replace("_", " ") for name in numbers), ""],
        (
            [
                row["case"],
                row["status"],
                *(None if row[name] is None else f"{row[name]:.3g}" for name in numbers),
                "" if row["status"] == "pass" else row["reason"],
            ]
            for row in records(shown)
        ),
    )
