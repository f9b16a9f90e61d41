"""``masterbench compare``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from masterbench.commands import defaults
from masterbench.errors import SolveError, shorten
from masterbench.settings import DEFAULT_SAMPLES

from . import flags
from .common import (
    Format,
    FormatFlag,
    PluginFlag,
    SeedFlag,
    notes_stream,
    print_json,
    print_rows,
    print_table,
    prints_aside,
    records,
    split_list,
)

if TYPE_CHECKING:
    import pandas as pd


def command(
    model: flags.Model,
    quantity: flags.Quantity = "distribution",
    time: flags.Times = None,
    target: flags.Target = None,
    observable: flags.Observable = None,
    tol: Annotated[
        float, typer.Option(metavar="X", help="The accuracy that you want.")
    ] = defaults.COMPARE_TOL,
    budget: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            help="For solving and scoring. Starting workers, compiling, a case's exact answer and "
            "the report come on top.",
        ),
    ] = defaults.COMPARE_BUDGET,
    methods: Annotated[list[str] | None, typer.Option(metavar="A,B", show_default="all")] = None,
    samples: flags.Samples = DEFAULT_SAMPLES,
    seed: SeedFlag = 0,
    set_: flags.Set = None,
    hold: flags.Hold = None,
    plugin: PluginFlag = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the report goes.")] = Path(
        defaults.COMPARE_OUT
    ),
    report: Annotated[bool, typer.Option(help="Also write the tables and the report.")] = True,
    style: FormatFlag = Format.text,
) -> None:
    """Run every method that applies to a model, rank them by cost, and recommend one."""
    from masterbench.commands.compare import compare
    from masterbench.solution import plain

    with prints_aside():
        table = compare(
            model,
            quantity,
            flags.times(time),
            out if report else None,
            target=target,
            observable=observable,
            tol=tol,
            budget=budget,
            methods=split_list(methods) or None,
            samples=samples,
            seed=seed,
            **flags.changes(set_, hold),
            plugins=plugin or (),
        )
    facts = table.attrs
    if style is Format.json:
        print_json(facts | {"methods": plain(records(table))})
    else:
        if style is Format.csv:
            print_table(table, style)
        else:
            _print_ranking(table)
        lines = facts | {"time": _time_line(facts)}
        for label in ("time", "note", "recommendation", "report"):
            if lines[label]:
                print(f"{label}: {lines[label]}", file=notes_stream(style))
    if facts["recommended"] is None:
        raise typer.Exit(SolveError.exit_code)


def _time_line(facts: dict[Any, Any]) -> str:
    return (
        f"{facts['budget_used']:.1f} s of the budget of {facts['budget']:g} s, and "
        f"{facts['overhead_seconds']:.1f} s outside it for starting, compiling and reporting"
    )


def _print_ranking(table: pd.DataFrame) -> None:
    entrants = table[table["status"] != "not-applicable"]
    checked = table.attrs["reference"] is not None
    numbers = (
        ("seconds_at_tol", "error", "error_bound")
        if checked
        else ("difference", "noise", "samples")
    )

    def cell(row: dict[Any, Any], name: str) -> str:
        estimated = name == "seconds_at_tol" and row["estimated"]
        if name == "samples" and row[name]:
            return f"{row[name]:,}"
        return "" if row[name] is None else f"{'~' * bool(estimated)}{row[name]:.2g}"

    def remark(row: dict[Any, Any]) -> str:
        plain_result = row["status"] == "pass" or row["reason"].startswith(
            "the method gave an answer"
        )
        failed = f"{row['status']}: " * (row["status"] != "limit")
        return "" if plain_result else shorten(failed + row["reason"], 70)

    print_rows(
        ["", "method", *(name.replace("_", " ") for name in (*numbers, "seconds")), "claim", ""],
        (
            [
                row["rank"],
                row["method"],
                *(cell(row, name) for name in (*numbers, "seconds")),
                row["claim"],
                remark(row),
            ]
            for row in records(entrants)
        ),
    )
    print(f"\n{len(table) - len(entrants)} other method(s) do not apply")
