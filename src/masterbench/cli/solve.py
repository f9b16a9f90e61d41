"""``masterbench solve``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from masterbench.settings import DEFAULT_MAX_STATES, DEFAULT_MAX_WORK, DEFAULT_SAMPLES, DEFAULT_TOL

from .common import (
    Format,
    FormatFlag,
    HoldFlag,
    ModelArgument,
    PluginFlag,
    QuantityFlag,
    SchedulerFlag,
    SeedFlag,
    SetFlag,
    TargetFlag,
    TimeFlag,
    parse_pairs,
    parse_times,
    print_json,
    print_table,
    split_list,
    warn,
)


def command(
    model: ModelArgument,
    method: Annotated[str, typer.Option(metavar="NAME", help="See `list methods`.")] = "auto",
    quantity: QuantityFlag = "distribution",
    time: TimeFlag = None,
    target: TargetFlag = None,
    observable: Annotated[
        str | None, typer.Option(metavar="FORMULA", help='What to average, as in "A^2".')
    ] = None,
    tol: Annotated[
        float, typer.Option(metavar="X", help="The total variation to stay within.")
    ] = DEFAULT_TOL,
    floor: Annotated[
        float | None,
        typer.Option(metavar="P", help="Get each probability above P right to a relative tol."),
    ] = None,
    samples: Annotated[
        str, typer.Option(metavar="N", help="How many samples a sampler draws; 1e6 works.")
    ] = str(DEFAULT_SAMPLES),
    seed: SeedFlag = 0,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of the method.")
    ] = None,
    set_: SetFlag = None,
    hold: HoldFlag = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local cores to use.", show_default="all")
    ] = None,
    scheduler: SchedulerFlag = None,
    max_states: Annotated[
        str, typer.Option(metavar="N", help="Refuse a larger state space.")
    ] = str(DEFAULT_MAX_STATES),
    max_work: Annotated[
        str, typer.Option(metavar="N", help="Refuse more operations, each about a nanosecond.")
    ] = f"{DEFAULT_MAX_WORK:g}",
    plugin: PluginFlag = None,
    style: FormatFlag = Format.text,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the answer as CSV.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw it, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Solve a model: its distribution, moments, stationary law or first-passage time."""
    from masterbench.commands.solve import find_solution
    from masterbench.formats.output import csv_text, write_text

    if plot is not None:
        from masterbench.reporting.canvas import check_figure_path

        check_figure_path(plot)
    counts: dict[str, Any] = {"samples": samples, "max_states": max_states, "max_work": max_work}
    solution = find_solution(
        model,
        method,
        quantity,
        parse_times(time),
        target=target,
        observable=observable,
        tol=tol,
        floor=floor,
        seed=seed,
        options=parse_pairs(option, "--option"),
        set=parse_pairs(set_, "--set"),
        hold=split_list(hold),
        workers=workers,
        scheduler=scheduler,
        plugins=plugin or (),
        **counts,
    )
    for doubt in solution.warnings:
        warn(doubt)
    if style is Format.json:
        print_json(solution.document())
    elif style is Format.csv:
        print_table(solution.table(), style)
    else:
        from .summary import print_summary

        print_summary(solution)
    if out is not None:
        write_text(out, csv_text(solution.table()))
    if plot is not None:
        from masterbench.reporting.solution_plot import plot_solution

        plot_solution(solution, plot)
