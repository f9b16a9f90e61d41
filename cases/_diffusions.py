"""A diffusion with parameters that knows its exact answers, and the questions put to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import arb, ctx

from masterbench.answer import Density, Moments
from masterbench.arrays import Floats
from masterbench.case import Question, Reference
from masterbench.model import Diffusion
from masterbench.problem import Quantity, pose

from ._balls import DEEPEST, Passage, Times, precision
from ._process import require_known
from ._references import ROUNDED, first_passage, refined, rounded

Curve = Callable[[arb], arb]

# A normal law holds less than 1e-32 beyond this many standard deviations.
REACH = 12
_SPLINE_ERROR = 1e-13
_MOST_POINTS = 100_000


class DiffusionProcess(ABC):
    """A subclass is a frozen dataclass of parameters. The stationary law is at infinite time."""

    @abstractmethod
    def model(self) -> Diffusion: ...

    @abstractmethod
    def density(self, time: float) -> Curve: ...

    def moments(self, time: float) -> tuple[arb, arb]:
        """The mean and the variance."""
        raise NotImplementedError

    def grid(self, times: Times, points: int) -> Floats:
        """Points that span all but a negligible mass. This default suits a normal law."""
        spans = [(float(m), REACH * float(v) ** 0.5) for m, v in map(self.moments, times)]
        return np.linspace(min(m - s for m, s in spans), max(m + s for m, s in spans), points)

    def passage(self, level: float, times: Times) -> Passage:
        """The time to rise to ``level``."""
        raise NotImplementedError

    def ask(
        self,
        name: str,
        quantity: Quantity = "distribution",
        times: Times = (),
        *,
        level: float | None = None,
        **accuracy: Any,
    ) -> Question:
        model = self.model()
        target = None if level is None else f"{model.variable} >= {level!r}"
        problem = pose(model, quantity, times, target=target)
        require_known(problem)
        exact = ExactDiffusion(self, quantity, problem.times, level)
        return Question(name, problem, exact, **accuracy)


class NormalProcess(DiffusionProcess):
    def density(self, time: float) -> Curve:
        return normal(*self.moments(time))


@dataclass(frozen=True)
class ExactDiffusion:
    """Computes a question's reference when called."""

    process: DiffusionProcess
    quantity: Quantity
    times: Times = ()
    level: float | None = None

    def __call__(self) -> Reference:
        return refined(self._at_present_precision)

    def _at_present_precision(self) -> Reference:
        if self.level is not None:
            return Reference(first_passage(self.process.passage(self.level, self.times)))
        if self.quantity == "moments":
            values = np.array([rounded(self.process.moments(time)) for time in self.times])
            return Reference(Moments(values[:, :1], values[:, 1:], error_bound=ROUNDED))
        with precision(ctx.prec // 9):
            return _on_fine_grid(self.process, self.times or (np.inf,))


def _on_fine_grid(process: DiffusionProcess, times: Times) -> Reference:
    """Halve the spacing until a spline through every other point finds those in between."""
    from scipy.interpolate import make_interp_spline

    curves, points = [process.density(time) for time in times], 1025
    while points < _MOST_POINTS:
        grid = process.grid(times, points)
        balls = [arb(x) for x in grid.tolist()]
        values = np.array([rounded([curve(x) for x in balls]) for curve in curves])
        coarse = make_interp_spline(grid[::2], values[:, ::2], k=5, axis=1)
        missed = np.abs(coarse(grid[1::2]) - values[:, 1::2]) @ np.diff(grid[::2])
        if missed.max() < _SPLINE_ERROR:
            floor = max(DEEPEST, float(values[:, [0, -1]].max()))
            return Reference(Density(grid, values, error_bound=_SPLINE_ERROR), floor=floor)
        points = 2 * points - 1
    raise NotImplementedError(f"the density is too sharp for {_MOST_POINTS:,} points")


def normal(mean: arb, variance: arb) -> Curve:
    peak = (2 * arb.pi() * variance).rsqrt()
    return lambda x: peak * (-(x - mean) * (x - mean) / (2 * variance)).exp()


def inverse_gaussian(distance: arb, drift: arb, variance: arb, times: Sequence[float]) -> Passage:
    """The time that Brownian motion takes to cover ``distance`` along its ``drift``."""
    if not drift > 0:
        raise NotImplementedError("without a drift towards the level, the mean time is infinite")
    mirror = (2 * drift * distance / variance).exp()
    cdf = []
    for time in times:
        width = (2 * variance * time).sqrt()
        direct, reflected = (distance - drift * time) / width, (distance + drift * time) / width
        cdf.append((direct.erfc() + mirror * reflected.erfc()) / 2)
    return Passage(distance / drift, distance * variance / drift**3, cdf)
