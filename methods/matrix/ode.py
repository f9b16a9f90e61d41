"""The forward master equation as a sparse system of differential equations."""

from __future__ import annotations

from typing import ClassVar

from masterbench.answer import Distribution
from masterbench.arrays import Floats
from masterbench.method import Method
from masterbench.model.generator import Generator
from masterbench.problem import Problem
from masterbench.settings import Settings

from ._integration import SCHEME, Integrator
from ._rounding import ROUNDING, Doubt
from ._stepping import pieces_of
from ._truncation import EXPLOSION, Solved, solve_truncated


class Ode(Method):
    """The forward master equation, integrated by a Runge-Kutta method.

    It takes explicit steps of order 8 (Dormand and Prince) or, where stiffness makes that dearer,
    implicit steps of order 9 (Radau IIA). Rates may depend on time in any way: the integration
    restarts at each switch and cannot step over a pulse. It claims tol in total variation.

    The implicit stages are solved without subtraction, so with constant rates the steps grow to
    the lifetime of a metastable state and stay right. Choose it for stiff or time-dependent
    models. It does not control the relative error in the tails, and with three or more large
    species its factors fill in, which leaves only the explicit steps.
    See section 1.3 of the review.
    """

    name = "ode"
    family = "matrix"
    handles = ("networks", "time-dependent rates")
    options: ClassVar = {"scheme": SCHEME}
    limits: ClassVar = {**ROUNDING, **EXPLOSION}

    def solve(self, problem: Problem, settings: Settings) -> Distribution:
        def integrate(generator: Generator, start: Floats) -> Solved:
            integrator = Integrator(generator, settings)
            laws = integrator.run(start, pieces_of(generator, problem.times), settings.tol)
            drift = float(abs(laws.sum(axis=1) - start.sum()).max())
            details = {"scheme": integrator.scheme, "steps": integrator.steps}
            return Solved(laws, doubt=Doubt(max(drift, integrator.rounding)), details=details)

        return solve_truncated(problem, settings, integrate)
