"""``masterbench trajectories``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from masterbench.settings import DEFAULT_MAX_WORK

from .common import (
    Format,
    FormatFlag,
    HoldFlag,
    ModelArgument,
    SeedFlag,
    SetFlag,
    parse_pairs,
    parse_times,
    print_table,
    split_list,
)

_ROWS_IN_TEXT = 200


def command(
    model: ModelArgument,
    time: Annotated[
        list[str] | None,
        typer.Option(metavar="T", help="The end time, or the whole grid T1,T2,..."),
    ] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="Times from 0 to the end.", show_default="101")
    ] = None,
    jumps: Annotated[bool, typer.Option("--jumps", help="Give every jump, not a grid.")] = False,
    samples: Annotated[str, typer.Option(metavar="N", help="How many trajectories.")] = "1",
    method: Annotated[
        str, typer.Option(metavar="NAME", help="ssa, next-reaction or tau-leap.")
    ] = "ssa",
    seed: SeedFlag = 0,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of the method.")
    ] = None,
    set_: SetFlag = None,
    hold: HoldFlag = None,
    max_work: Annotated[
        str, typer.Option(metavar="N", help="Refuse more operations, each about a nanosecond.")
    ] = f"{DEFAULT_MAX_WORK:g}",
    style: FormatFlag = Format.text,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write them as CSV.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw them, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Draw single trajectories of a network, on a grid or jump by jump."""
    from masterbench.commands.trajectories import trajectories
    from masterbench.formats.output import csv_text, write_text

    counts: dict[str, Any] = {"samples": samples, "max_work": max_work}
    table = trajectories(
        model,
        parse_times(time),
        method=method,
        points=points,
        jumps=jumps,
        seed=seed,
        options=parse_pairs(option, "--option"),
        set=parse_pairs(set_, "--set"),
        hold=split_list(hold),
        plot=plot,
        **counts,
    )
    if out is not None:
        write_text(out, csv_text(table))
    if style is Format.text and len(table) > _ROWS_IN_TEXT:
        print_table(table.head(_ROWS_IN_TEXT), style)
        print(f"... {len(table):,} rows in all; --out FILE or --format csv gives every one")
    else:
        print_table(table, style)
