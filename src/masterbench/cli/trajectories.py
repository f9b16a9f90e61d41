"""``masterbench trajectories``."""

from __future__ import annotations

from typing import Annotated

import typer

from masterbench.commands import defaults
from masterbench.settings import DEFAULT_MAX_WORK

from . import flags
from .common import Format, FormatFlag, SeedFlag, print_table

_ROWS_IN_TEXT = 200


def command(
    model: flags.Model,
    time: Annotated[
        list[str] | None,
        typer.Option(metavar="T", help="The end time, or the whole grid T1,T2,..."),
    ] = None,
    points: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Times from 0 to the end.",
            show_default=str(defaults.TRAJECTORY_POINTS),
        ),
    ] = None,
    jumps: Annotated[bool, typer.Option("--jumps", help="Give every jump, not a grid.")] = False,
    samples: flags.Samples = 1,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="ssa, next-reaction or tau-leap.")
    ] = "ssa",
    seed: SeedFlag = 0,
    option: flags.MethodOptions = None,
    set_: flags.Set = None,
    hold: flags.Hold = None,
    max_work: flags.MaxWork = DEFAULT_MAX_WORK,
    style: FormatFlag = Format.text,
    out: flags.CsvFile = None,
    plot: flags.Plot = None,
) -> None:
    """Draw single trajectories of a network, on a grid or jump by jump."""
    from masterbench.commands.trajectories import trajectories
    from masterbench.formats.output import csv_text, spare_the_model, write_text

    spare_the_model(model, out)
    table = trajectories(
        model,
        flags.times(time),
        method=method,
        samples=samples,
        points=points,
        jumps=jumps,
        seed=seed,
        options=flags.pairs(option, "--option"),
        **flags.changes(set_, hold),
        max_work=max_work,
        plot=plot,
    )
    if out is not None:
        write_text(out, csv_text(table))
    if style is Format.text and len(table) > _ROWS_IN_TEXT:
        print_table(table.head(_ROWS_IN_TEXT), style)
        print(f"... {len(table):,} rows in all; --out FILE or --format csv gives every one")
    else:
        print_table(table, style)
