"""``masterbench dsmts``."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from masterbench.settings import DEFAULT_SAMPLES

from .common import (
    Format,
    FormatFlag,
    PluginFlag,
    SeedFlag,
    parse_pairs,
    print_rows,
    print_table,
    split_list,
)

if TYPE_CHECKING:
    import pandas as pd


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Has a folder for each case.")],
    methods: Annotated[
        list[str] | None, typer.Option(metavar="A,B", show_default="fsp,ssa")
    ] = None,
    cases: Annotated[list[str] | None, typer.Option(metavar="1,2", show_default="all")] = None,
    samples: Annotated[str, typer.Option(metavar="N", help="Runs of a sampler.")] = str(
        DEFAULT_SAMPLES
    ),
    seed: SeedFlag = 0,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of the method.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local cores to use.", show_default="all")
    ] = None,
    plugin: PluginFlag = None,
    style: FormatFlag = Format.text,
) -> None:
    """Run methods on the Discrete Stochastic Model Test Suite. Exits 1 on a failure."""
    from masterbench.commands.dsmts import STATUSES, dsmts

    runs: Any = samples
    table = dsmts(
        folder,
        split_list(methods or "fsp,ssa"),
        cases=split_list(cases) or None,
        samples=runs,
        seed=seed,
        options=parse_pairs(option, "--option"),
        workers=workers,
        plugins=plugin or (),
    )
    if style is not Format.text:
        print_table(table, style)
    notes = sys.stdout if style is Format.text else sys.stderr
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
    cells = shown.astype(object).where(shown.notna(), None).to_dict("records")
    print_rows(
        ["case", "status", *(name.replace("_", " ") for name in numbers), ""],
        (
            [
                row["case"],
                row["status"],
                *(None if row[name] is None else f"{row[name]:.3g}" for name in numbers),
                "" if row["status"] == "pass" else row["reason"],
            ]
            for row in cells
        ),
    )
