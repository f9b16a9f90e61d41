"""``masterbench portrait``."""

from __future__ import annotations

from typing import Annotated

import typer

from . import flags
from .common import Format, FormatFlag, print_rows, print_table, split_list


def command(
    model: flags.Model,
    plot: flags.Plot = None,
    target: flags.Target = None,
    time: Annotated[
        float | None, typer.Option(metavar="T", help="When the stationary path ends.")
    ] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(metavar="A=5,B=0", help="Where the stationary path from the start ends."),
    ] = None,
    plane: Annotated[
        str | None,
        typer.Option(metavar="NAMES", help="momentum or real for one species; else two species."),
    ] = None,
    set_: flags.Set = None,
    hold: flags.Hold = None,
    style: FormatFlag = Format.text,
) -> None:
    """Draw the phase portrait of a network's Hamiltonian, and its optimal path to a target."""
    from masterbench.commands.portrait import portrait

    table = portrait(
        model,
        target=target,
        time=time,
        state=flags.pairs(split_list(state), "--state"),
        plane=split_list(plane),
        plot=plot,
        **flags.changes(set_, hold),
    )
    if style is not Format.text:
        print_table(table, style)
        return
    rows = []
    for _, curve in table.groupby(table.columns[1]):
        part = str(curve.iloc[0, 0])
        points = [f"({a:.4g}, {b:.4g})" for a, b in curve.iloc[:, 2:4].to_numpy().round(5) + 0.0]
        if part == "fixed point":
            rows += [(part, point) for point in points]
        elif part != "flow":
            rows.append((part, f"{points[0]} to {points[-1]}"))
    print_rows(["part", f"({', '.join(table.columns[2:4])})"], rows)
    if table.attrs["action"] is not None:
        print(f"action of the optimal path: {table.attrs['action']:.6g}")
    if plot is None:
        print("--plot FILE draws it, and --format csv gives every point")
