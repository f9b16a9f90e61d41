"""Draw the table that ``masterbench.portrait`` gives."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .canvas import COLOURS, EXACT_COLOUR, drawing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LOOKS: dict[str, dict[str, Any]] = {
    "zero energy": {"color": COLOURS[4], "linestyle": ":", "linewidth": 2.2, "zorder": 3},
    "rate equation": {"color": COLOURS[7], "linestyle": "--", "zorder": 3},
    "fixed point": {"color": COLOURS[2], "marker": "o", "linestyle": "", "zorder": 5},
    "optimal path": {"color": COLOURS[0], "linewidth": 2, "zorder": 4},
    "stationary path": {"color": COLOURS[1], "linewidth": 2, "zorder": 4},
}


def plot_portrait(table: pd.DataFrame, *paths: str | os.PathLike[str]) -> None:
    part, number, across, up = table.columns[:4]
    with drawing(*paths, size=(5.6, 4.4), layout="constrained") as figure:
        axes, named = figure.subplots(), {}
        for _, curve in table.groupby(number):
            kind, values = str(curve[part].iloc[0]), curve.iloc[:, 2:6].to_numpy(dtype=float).T
            if kind == "flow":
                _draw_flow(axes, values)
                continue
            (named[kind],) = axes.plot(values[0], values[1], **_LOOKS[kind])
            if kind.endswith("path"):
                _draw_arrow(axes, values[:2], _LOOKS[kind]["color"])
        axes.set(xlabel=across, ylabel=up)
        figure.legend(named.values(), named, loc="outside upper center", ncols=4)


def _draw_flow(axes: Axes, values: Any) -> None:
    side = round(values.shape[1] ** 0.5)
    across, up, *velocity = values.reshape(4, side, side)
    lines = [np.linspace(points.min(), points.max(), side) for points in (across, up)]
    # Speeds span many decades, and only the direction is drawn.
    with np.errstate(all="ignore"):
        velocity = velocity / np.hypot(velocity[0] / np.ptp(across), velocity[1] / np.ptp(up))
    u, v = np.ma.masked_invalid(velocity)
    axes.streamplot(lines[0], lines[1], u, v, color=EXACT_COLOUR, linewidth=0.7)
    xlim, ylim = (line[[0, -1]] + np.ptp(line) * np.array([-0.03, 0.03]) for line in lines)
    axes.set(xlim=xlim, ylim=ylim)


def _draw_arrow(axes: Axes, points: Any, colour: str) -> None:
    points = points[:, (np.abs(points) < 1e100).all(axis=0)]
    if points.shape[1] < 2:
        return
    steps = np.diff(points) / (np.ptp(points, axis=1, keepdims=True) + 1e-300)
    arc = np.cumsum(np.hypot(*steps))
    middle = int(np.searchsorted(arc, arc[-1] / 2))
    head = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 16, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", tuple(points[:, middle + 1]), tuple(points[:, middle]), arrowprops=head)
