"""The numerical figures of Weber and Frey's review, drawn from ``harness.review_data``."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .canvas import COLOURS, EXACT_COLOUR, drawing, label_decades
from .portrait_plot import plot_portrait

if TYPE_CHECKING:
    import pandas as pd

Destination = str | os.PathLike[str]

_EXACT, _SHOWN_DOWN_TO = "squaring", 1e-100


class ReviewFigure(NamedTuple):
    """``name`` is the key of the table that ``plot`` takes, before the paths to write."""

    name: str
    title: str
    caption: str
    plot: Callable[..., None]


def _series(table: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    return dict(iter(table.groupby("series", sort=False)))


def _metastable_mean(table: pd.DataFrame, *paths: Destination) -> None:
    series = _series(table)
    with drawing(*paths, size=(8, 3.2), layout="constrained") as figure:
        means, law = figure.subplots(1, 2, width_ratios=(3, 2))
        for name, style in (("rate equation", "--"), ("mean", "-")):
            means.plot(np.log10(series[name]["time"]), series[name]["value"], style, label=name)
        lifetime = series["lifetime"]["time"].iloc[0]
        means.axvline(np.log10(lifetime), color=COLOURS[2], linestyle=":", label="WKB lifetime")
        means.set(xlabel="time", ylabel="particles")
        label_decades(means.xaxis)
        means.legend(loc="lower center")
        law.bar(series["law"]["count"], series["law"]["value"], width=1, color=COLOURS[1])
        law.set(xlabel="particles", ylabel="probability", xlim=(-4, 125), title="t = 1e16")


def _decay_times(table: pd.DataFrame, *paths: Destination) -> None:
    with drawing(*paths, size=(5.6, 3.4), layout="constrained") as figure:
        axes = figure.subplots()
        for (name, rows), style in zip(_series(table).items(), ("-", "o"), strict=True):
            axes.plot(rows["count"], rows["value"], style, label=name, markerfacecolor="none")
        axes.set(xlabel="mean initial count", ylabel="mean extinction time, in lifetimes of one")
        axes.legend(loc="lower right")


def _pair_generation(table: pd.DataFrame, *paths: Destination) -> None:
    with drawing(*paths, size=(8, 3.2), layout="constrained") as figure:
        axes, shown = figure.subplots(), table[table["value"] > 1e-4]
        for (time, rows), marker in zip(shown.groupby("time"), "os^vD", strict=True):
            axes.plot(
                rows["count"], rows["value"], marker + "-", ms=4, lw=0.6, label=f"t = {time:g}"
            )
        axes.set(xlabel="particles", ylabel="probability")
        axes.legend()


def _stationary_paths(table: pd.DataFrame, *paths: Destination) -> None:
    with drawing(*paths, size=(9, 6.6), layout="constrained") as figure:
        panels = figure.subplots(3, 3, height_ratios=(3, 3, 2))
        for (time, rows), column in zip(table.groupby("time"), panels.T, strict=True):
            laws = {name: law.set_index("count")["value"] for name, law in _series(rows).items()}
            exact = laws.pop(_EXACT)
            tails, bulk = exact[exact > _SHOWN_DOWN_TO], exact[exact > 1e-4 * exact.max()]
            column[0].plot(bulk, color=EXACT_COLOUR, linewidth=3, label="master equation")
            column[1].plot(np.log10(tails), color=EXACT_COLOUR, linewidth=3)
            column[2].axhline(0, color=EXACT_COLOUR, linewidth=3)
            for (name, law), marker in zip(reversed(laws.items()), "o+", strict=False):
                deep = law.reindex(tails.index)
                curves = (law.reindex(bulk.index), np.log10(deep), np.log10(deep / tails))
                for axes, curve in zip(column, curves, strict=True):
                    look = {"markersize": 4.5, "markerfacecolor": "none", "label": name}
                    axes.plot(curve.iloc[:: 1 + len(curve) // 36], marker, **look)
            column[0].set_title(f"t = {time:g}")
            column[2].set_xlabel("particles")
            for axes in column:
                axes.xaxis.get_major_locator().set_params(integer=True, nbins=6)
            label_decades(column[1].yaxis)
        labels = ("probability", "probability", "log10 of the ratio to it")
        for axes, label in zip(panels[:, 0], labels, strict=True):
            axes.set_ylabel(label)
        handles = panels[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=3)


REVIEW_FIGURES = (
    ReviewFigure(
        "metastable-mean",
        "A population that lasts, but not for ever",
        "Figure 3 of the review: A -> 2 A at the rate 150 and 2 A -> 0 at the rate 1, from 40 "
        "particles. The rate equation (rate-equation) stays at 75. The true mean (squaring) "
        "keeps just below that for 18 decades of time, and collapses at the lifetime that "
        "wkb-momentum predicts. At t = 1e16 the law already has a second peak at 0.",
        _metastable_mean,
    ),
    ReviewFigure(
        "extinction-portrait",
        "The optimal path to extinction",
        "Figure 4 of the review, by masterbench portrait: Hamilton's flow for the same reactions. "
        "The rate equation lives on the line q = 1. The population dies out along the curved "
        "zero-energy line, and the area under it is the exponent of the lifetime. Here x is in "
        "particles; the review divides it by 150.",
        plot_portrait,
    ),
    ReviewFigure(
        "decay-times",
        "Extinction times of decay",
        "Figure 5 of the review, by marginal-flow: the mean time until A -> 0 has removed every "
        "particle. A fixed start gives the harmonic numbers. A Poisson start of the same mean is "
        "gone a little sooner, and both grow as the logarithm of the count.",
        _decay_times,
    ),
    ReviewFigure(
        "pair-generation",
        "Pairs made at a slowing rate",
        "Figure 7 of the review, by characteristics: 0 -> 2 A at the rate 1 / (1 + sqrt(t)), from "
        "an empty system. The number of pairs is Poisson, so only even counts occur. The times "
        "are our choice.",
        _pair_generation,
    ),
    ReviewFigure(
        "annihilation-portrait",
        "A stationary path of binary annihilation",
        "Figure 9 of the review, by masterbench portrait: Hamilton's flow for 2 A -> 0 at the "
        "rate 1. The path, from stationary-path-backward, leaves a Poisson start at x = 10 and "
        "has q x = 2 particles left at t = 0.06, fewer than the rate equation's 4.5. These "
        "three numbers are our choice.",
        plot_portrait,
    ),
    ReviewFigure(
        "forward-paths",
        "The forward stationary path against the master equation",
        "Figure 10 of the review: 2 A -> 0 from Poisson(250), by stationary-path-forward and, "
        "down to 1e-100, by squaring. The exponent is right throughout. The added bottom row "
        "shows what a logarithmic scale hides: at late times the tail is off by decades.",
        _stationary_paths,
    ),
    ReviewFigure(
        "backward-paths",
        "The backward stationary path, with and without its correction",
        "Figure 11 of the review: the same process by stationary-path-backward, at order 0 and "
        "order 1, neither renormalised. The Gaussian correction keeps every probability above "
        "1e-100 within 10%, and no state is missing at t = 1, where the review lost the root.",
        _stationary_paths,
    ),
)
