"""``masterbench check``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from masterbench.commands import defaults

from .common import Format, FormatFlag, print_table


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    baseline: Annotated[
        Path, typer.Option(metavar="FILE", help="A baseline, or another run's results file.")
    ] = Path(defaults.BASELINE),
    partial: Annotated[
        bool, typer.Option("--partial", help="Accept a run of only some cases or methods.")
    ] = False,
    timings: Annotated[
        bool, typer.Option("--timings", help="Also compare times, as ratios within each run.")
    ] = False,
    update: Annotated[bool, typer.Option("--update", help="Make this run the baseline.")] = False,
    style: FormatFlag = Format.text,
) -> None:
    """Exit 1 if a run has a worse status, a larger error, a lost order or a missing row."""
    from masterbench.commands.check import check

    findings = check(folder, baseline, partial=partial, timings=timings, update=update)
    if len(findings) or style is not Format.text:
        print_table(findings, style)
    if style is Format.text:
        print(
            f"wrote {baseline}" if update else f"{len(findings)} regression(s) against {baseline}"
        )
    if len(findings):
        raise typer.Exit(1)
