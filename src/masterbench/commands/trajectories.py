"""Draw single trajectories of a network."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from masterbench.errors import InputError, NotApplicableError
from masterbench.formats.models import ModelSource, load_model
from masterbench.model import Network
from masterbench.model.diagnosis import model_warnings
from masterbench.model.evaluation import evaluate
from masterbench.model.values import Value
from masterbench.problem import MAX_TIMES, pose
from masterbench.registry import get_method
from masterbench.reporting.canvas import COLOURS, check_figure_path, drawing
from masterbench.sample_paths import PathSampler, SamplePaths
from masterbench.settings import DEFAULT_MAX_WORK, Option, Settings

from . import defaults
from .common import warn_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_PANELS, _MOST_CURVES = 12, 50


def trajectories(
    model: ModelSource,
    time: float | Iterable[float],
    *,
    method: str = "ssa",
    samples: int = 1,
    points: int | None = None,
    jumps: bool = False,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    set: Mapping[str, Value] | None = None,
    hold: Iterable[str] = (),
    max_work: float = DEFAULT_MAX_WORK,
    plot: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """A table with the columns ``trajectory``, ``time``, and each species and rule.

    One ``time`` is the end of an even grid of ``points``; several are the grid itself. With
    ``jumps`` there is a row after every jump, and a column ``cause``. A seed gives the same
    paths either way. If the model uses a column's name, the column gets a trailing underscore.
    """
    if plot is not None:
        check_figure_path(plot)
    network = load_model(model, set, hold)
    if not isinstance(network, Network):
        raise NotApplicableError("trajectories are drawn for networks, and this is a diffusion")
    if isinstance(time, list | tuple) and not time:
        raise InputError("trajectories need an end time (--time)")
    times = pose(network, "moments", time).times
    if len(times) > 1 and jumps:
        raise InputError("jump by jump, give the end time alone")
    if points is not None and (jumps or len(times) > 1):
        raise InputError("points makes a grid up to one end time; leave it out here")
    if len(times) == 1 and not jumps:
        option = Option(defaults.TRAJECTORY_POINTS, "", least=2, most=MAX_TIMES)
        count = option.convert("points", defaults.TRAJECTORY_POINTS if points is None else points)
        # Rounded, so that the grid holds 0.1 and not 0.09999999999999999.
        times = (*(float(f"{t:.15g}") for t in np.linspace(0, times[0], count)[:-1]), times[0])
    problem, sampler = pose(network, "moments", times), get_method(method)
    settings = Settings(samples=samples, seed=seed, max_work=max_work, options=dict(options or {}))
    settings, reason = sampler.configure(settings), sampler.refusal(problem, settings)
    if reason or not isinstance(sampler, PathSampler):
        reason = reason or "it draws no trajectories; use ssa, next-reaction or tau-leap"
        raise NotApplicableError(f"{method} does not apply: {reason}")
    warn_of(model_warnings(network))
    table = _table(network, sampler.paths(problem, settings, jumps=jumps))
    if plot is not None:
        _draw(table, network.output_names, jumps, plot)
    return table


def _table(network: Network, paths: SamplePaths) -> pd.DataFrame:
    import pandas as pd

    values: dict[str, Any] = dict(zip(network.names, paths.counts.T, strict=True))
    for name, rule in network.rules.items():
        values[name] = np.broadcast_to(evaluate(rule, values, paths.times), len(paths.times))
    leading: dict[str, Any] = {"trajectory": paths.trajectories, "time": paths.times}
    if paths.causes is not None:
        labels, codes = np.unique(paths.labels, return_inverse=True)
        leading["cause"] = pd.Categorical.from_codes(codes[paths.causes], pd.Index(labels))

    def free(name: str) -> str:
        return free(name + "_") if name in values else name

    return pd.DataFrame({free(name): column for name, column in leading.items()} | values)


def _draw(table: pd.DataFrame, names: tuple[str, ...], jumps: bool, path: Any) -> None:
    """A panel for each species, with a curve for each trajectory."""
    trajectory, time = table.columns[:2]
    shown, count = names[:_MOST_PANELS], table[trajectory].iloc[-1] + 1
    columns = 1 + (len(shown) > 4)
    rows = -(-len(shown) // columns)
    style = {"drawstyle": "steps-post" if jumps else "default", "linewidth": 0.9}
    with drawing(path, size=(4 + 3 * columns, 1 + 1.6 * rows), layout="constrained") as figure:
        for place, name in enumerate(shown):
            axes = figure.add_subplot(rows, columns, place + 1, ylabel=name)
            for _, one in table[table[trajectory] < _MOST_CURVES].groupby(trajectory):
                crowd = {"color": COLOURS[0], "alpha": 0.3} if count > len(COLOURS) else {}
                axes.plot(one[time], one[name], **style | crowd)  # type: ignore[arg-type]
            if place >= len(shown) - columns:
                axes.set_xlabel("time")
        parts = (count, _MOST_CURVES, "trajectories"), (len(names), _MOST_PANELS, "species")
        cuts = [f"first {most} of {whole:,} {what}" for whole, most, what in parts if whole > most]
        figure.suptitle("; ".join(cuts))
