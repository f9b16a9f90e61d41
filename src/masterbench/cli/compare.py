"""``masterbench compare``."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from masterbench.errors import SolveError, shorten
from masterbench.settings import DEFAULT_SAMPLES

from .common import (
    Format,
    FormatFlag,
    HoldFlag,
    ModelArgument,
    PluginFlag,
    QuantityFlag,
    SeedFlag,
    SetFlag,
    TargetFlag,
    TimeFlag,
    parse_pairs,
    parse_times,
    print_json,
    print_rows,
    print_table,
    split_list,
)

if TYPE_CHECKING:
    import pandas as pd


def command(
    model: ModelArgument,
    quantity: QuantityFlag = "distribution",
    time: TimeFlag = None,
    target: TargetFlag = None,
    observable: Annotated[
        str | None, typer.Option(metavar="FORMULA", help='What to average, as in "A^2".')
    ] = None,
    tol: Annotated[float, typer.Option(metavar="X", help="The accuracy that you want.")] = 1e-6,
    budget: Annotated[
        float, typer.Option(metavar="SECONDS", help="For all solving; compiling is extra.")
    ] = 60.0,
    methods: Annotated[list[str] | None, typer.Option(metavar="A,B", show_default="all")] = None,
    samples: Annotated[
        str, typer.Option(metavar="N", help="How many samples a sampler draws.")
    ] = str(DEFAULT_SAMPLES),
    seed: SeedFlag = 0,
    set_: SetFlag = None,
    hold: HoldFlag = None,
    plugin: PluginFlag = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the report goes.")] = Path(
        "reports/compare"
    ),
    report: Annotated[bool, typer.Option(help="Also write the tables and the report.")] = True,
    style: FormatFlag = Format.text,
) -> None:
    """Run every method that applies to a model, rank them by cost, and recommend one."""
    from masterbench.commands.compare import compare
    from masterbench.solution import plain

    draws: Any = samples
    table = compare(
        model,
        quantity,
        parse_times(time),
        out if report else None,
        target=target,
        observable=observable,
        tol=tol,
        budget=budget,
        methods=split_list(methods) or None,
        samples=draws,
        seed=seed,
        set=parse_pairs(set_, "--set"),
        hold=split_list(hold),
        plugins=plugin or (),
    )
    facts = table.attrs
    if style is Format.json:
        print_json(facts | {"methods": plain(_records(table))})
    else:
        if style is Format.csv:
            print_table(table, style)
        else:
            _print_ranking(table)
        lines = {
            "note": facts["note"],
            "recommendation": facts["recommendation"],
            "report": facts["report"],
        }
        for label, text in lines.items():
            if text:
                print(f"{label}: {text}", file=sys.stdout if style is Format.text else sys.stderr)
    if facts["recommended"] is None:
        raise typer.Exit(SolveError.exit_code)


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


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
            for row in _records(entrants)
        ),
    )
    print(f"\n{len(table) - len(entrants)} other method(s) do not apply")
