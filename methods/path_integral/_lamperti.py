"""The coordinate in which a diffusion's noise has unit strength."""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

from masterbench.arrays import Floats
from masterbench.errors import SolveError
from masterbench.numerics.diffusions import Process
from masterbench.numerics.formulas import Formula
from masterbench.numerics.pilot import Survey
from masterbench.numerics.tape import Tape

_KNOTS = 2000


class Lamperti:
    """y = the integral of dx / noise from the start, with the noise taken at one fixed time.

    ``drift`` and ``variance`` are those of y, as formulas of x. The variance is 1 unless the
    noise depends on the time.
    """

    def __init__(self, process: Process) -> None:
        self.process, graph, model = process, process.graph, process.model
        strengths = process.coefficients(process.moments_in_time, process.start)[1]
        if not strengths.max() > 0:
            raise SolveError("the method needs a positive variance at the start", limit="edge")
        then = graph.lift(process.moments_in_time[strengths.argmax()])
        fixed = graph.convert(model.variance, {model.variable: process.x}, then)
        self.noise = graph.apply("sqrt", fixed)
        self.variance = graph.lift(1.0) if fixed is process.variance else process.variance / fixed
        bend = fixed.derivative(process.x) / (4 * self.noise)
        self.drift = process.drift / self.noise - self.variance * bend
        self._noise = Tape([process.x], [self.noise])

    def slope(self, formula: Formula) -> Formula:
        """The derivative by y."""
        return self.noise * formula.derivative(self.process.x)

    def noise_at(self, x: Floats) -> Floats:
        return np.asarray(self._noise(x)[0])

    def noise_of(self, x: float) -> float:
        value = float(self._noise.at(x, np.empty(0))[0])
        return 0.0 if math.isnan(value) else value

    def level(self, x: float) -> float:
        """y at one point. The rule's nodes crowd at both ends, where the noise may be weak."""
        steps, start = np.linspace(-3, 3, 241), self.process.start
        angles = np.pi / 2 * np.sinh(steps)
        weights = np.pi / 4 * np.cosh(steps) / np.cosh(angles) ** 2 * (steps[1] - steps[0])
        with np.errstate(all="ignore"):
            inverse = 1 / self.noise_at(x + (start - x) / (1 + np.exp(2 * angles)))
        return float((x - start) * weights @ np.where(np.isfinite(inverse), inverse, 0.0))

    def swept(self, seen: Survey, first: int, last: int) -> tuple[float, float]:
        """The range of y that a survey's paths cover between two of its edges."""
        rows = slice(first, last + 1)
        return self.level(seen.least[rows].min()), self.level(seen.most[rows].max())

    def chart(self, low: float, high: float) -> Chart:
        return Chart(self, low, high)


class Chart:
    """x as a function of y. ``ends`` fall short of the given range where a wall is in the way."""

    def __init__(self, coordinate: Lamperti, low: float, high: float) -> None:
        process, halves, self.walled = coordinate.process, [], [False, False]
        for side, end in enumerate((min(low, -1e-9), max(high, 1e-9))):
            wall = process.walls[side]
            if abs(wall) < 1e20 and abs(edge := coordinate.level(wall)) < abs(end):
                end, self.walled[side] = edge * (1 - 1e-4), True
            with np.errstate(all="ignore"):
                found = solve_ivp(
                    lambda _, x: coordinate.noise_of(x[0]),
                    (0, end),
                    [process.start],
                    "DOP853",
                    dense_output=True,
                    rtol=1e-13,
                    atol=1e-20 * abs(end) * coordinate.noise_of(process.start),
                )
            halves.append(found)
        reached = [half.t[-1] * (1 if half.success else 0.99) for half in halves]
        self.ends = (float(reached[0]), float(reached[1]))
        y = np.linspace(*self.ends, _KNOTS)
        x = np.where(y < 0, halves[0].sol(y.clip(max=0))[0], halves[1].sol(y.clip(0))[0])
        self.position = make_interp_spline(y, x, 5)
