"""The variational method of Eyink, and of Sasai and Wolynes."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import LSODA

from masterbench.answer import Distribution
from masterbench.arrays import Floats
from masterbench.claims import Approximate, Claim, Exact, SizeOrder
from masterbench.errors import SolveError
from masterbench.method import Method
from masterbench.model import Network
from masterbench.model.evaluation import evaluate
from masterbench.model.expression import Expr
from masterbench.model.operator import ONE
from masterbench.model.timeline import inside, partition
from masterbench.model.values import MAX_COUNT
from masterbench.problem import Problem
from masterbench.settings import Option, Settings

from ._ansatz import Ansatz, Axis
from ._boxes import Box, mean_field, why_no_box
from ._budget import Budget
from ._propensities import fixed_counts, products, why_not_separable

_LEVELS_OF_A_SWITCH = 4
_MOST_COMPONENTS = 64
_MOST_STEPS = 20_000  # between two edges in time


class Variational(Method):
    """Eyink's variational equations, with a Poisson law or a mixture of Poisson laws.

    Make the action of <left| d/dt - Q |right> stationary, with the left state a sum of a few test
    functions and the right state a law with as many parameters. The law then moves so that the
    means of the test functions change as the master equation says. With ansatz=poisson each
    species is Poisson, or binomial under a max, and the tests are the counts. With
    ansatz=mixture, that of Sasai and Wolynes, each state of the genes (species of up to four
    counts) has its own weight and Poisson means. The option order adds the higher moments to the
    tests, and as many Charlier polynomials to the law: the mean and the variance then converge,
    though the law can turn negative. Rates need not be polynomial.

    It is exact only where the ansatz holds the true law, as for first-order conversions from a
    Poisson start. Otherwise the mean is right to order 1/size, while the width is the ansatz's
    own, and nothing in the method shows the error. Choose the mixture for a gene that switches
    much more slowly, or much faster, than its protein decays (Weber and Frey, section 2.3.3).
    """

    name = "variational"
    family = "flow"
    quantities = ("distribution", "stationary")
    handles = ("networks", "time-dependent rates")
    options: ClassVar = {
        "ansatz": Option(
            "auto",
            "auto is the mixture if there are genes.",
            choices=("auto", "poisson", "mixture"),
        ),
        "order": Option(1, "The highest moment that the ansatz follows.", least=1, most=12),
    }
    limits: ClassVar = {
        "ansatz": "the true law lies outside the ansatz",
        "unsettled": "the variational equations run off, or do not come to rest",
    }

    def why_not(self, problem: Problem) -> str | None:
        if problem.network.time_dependent and not problem.times:
            return "needs constant rates for a stationary law"
        return why_no_box(problem.network) or why_not_separable(problem.network)

    def claim(self, problem: Problem, settings: Settings) -> Claim:
        network, structure = problem.network, problem.network.structure
        if _holds_the_law(network):
            return Exact()
        if problem.times and not structure.capped and (structure.degree or 0) > 1:
            return SizeOrder(1, "mean_error")
        return Approximate("ansatz")

    def solve(self, problem: Problem, settings: Settings) -> Distribution:
        network, budget = problem.network, Budget(settings, "the variational method")
        peaks = mean_field(network, problem.times or (0.0,))[0]
        box = Box.around(problem, peaks, settings.tol / 100, budget)
        box.check()
        while True:
            equations = _Equations(box, 1.3 * peaks + 1)
            try:
                rows = list(equations.at(problem.times) if problem.times else equations.at_rest())
                break
            except _OutgrownError as outgrown:
                peaks = np.maximum(peaks, 1.5 * outgrown.args[0])
        ansatz = equations.ansatz
        budget.hold(len(rows) * ansatz.size / 8, "probabilities")
        laws = np.array([ansatz.law(moments) for moments in rows])
        shown = (np.abs(laws) > settings.tol * 1e-6 / ansatz.size).any(axis=0)
        negative = -laws.clip(max=0).sum(axis=1).min()
        return Distribution(
            equations.states[shown],
            laws[:, shown],
            warnings=(f"the ansatz has a negative mass of {negative:.1e}",)
            * bool(negative > settings.tol),
            details={"components": len(ansatz.switches), "moments": ansatz.count},
        )


def _holds_the_law(network: Network) -> bool:
    """Whether there is one switch alone, or no reaction has two reactants or two products."""
    if network.structure.capped:
        return network.highest.tolist() == [1]
    return (
        network.start.is_poisson
        and network.structure.linear
        and all(t.degree + sum(step for _, step in t.change) <= 1 for t in network.structure.terms)
    )


class _OutgrownError(Exception):
    """The means, which are its argument, have passed those that the box was made for."""


class _Equations:
    """The moments' equations of motion, on a box for Poisson means up to ``peaks``."""

    def __init__(self, box: Box, peaks: Floats) -> None:
        self.box, self.network, self.budget = box, box.network, box.budget
        network, settings = box.network, box.budget.settings
        switches = _switches(box, settings.options["ansatz"])
        self._rest = [index for index in range(len(network.names)) if index not in switches]
        self._peaks, self._order = peaks[self._rest], [*switches, *self._rest]
        depth = 3 * settings.options["order"] - math.log(settings.tol / 100)
        reach = np.minimum(peaks + np.sqrt(2 * depth * peaks) + depth / 3, network.highest) + 1
        caps = [cap if cap < MAX_COUNT else 0 for cap in network.highest.tolist()]
        axes = [Axis(int(reach[index]), caps[index]) for index in self._rest]
        self.budget.hold(
            math.prod(axis.size for axis in axes) * math.prod(map(len, switches.values())), "states"
        )
        self.budget.hold((settings.options["order"] + 1.0) ** len(axes))
        self.ansatz = Ansatz(list(switches.values()), axes, settings.options["order"])
        self.budget.hold(self.ansatz.size * self.ansatz.count / 8)
        self.states = self.ansatz.states()[:, np.argsort(self._order)]
        self._gains = self._mean_changes()

    def _mean_changes(self) -> dict[Expr, Floats]:
        """For each factor of time, the rate at which each state changes each test function."""
        network, ansatz = self.network, self.ansatz
        tests = ansatz.tests(self.states[:, self._order])
        gains: dict[Expr, Any] = defaultdict(float)
        for number in network.structure.active:
            self.budget.spend(tests.size * 40.0 * len(network.names))
            after = self.states + network.stoichiometry[number]
            allowed = ((after >= 0) & (after <= network.highest)).all(axis=1)
            change = ansatz.tests(after[:, self._order]) - tests
            for of_time, of_counts in products(network.channels[number].propensity) or ():
                # The ansatz covers counts that the process cannot reach; a rate may fail there.
                rates = network.evaluate(of_counts, self.states)
                gains[of_time] += change * np.where(allowed & np.isfinite(rates), rates, 0.0)
        return gains

    def _start(self) -> Floats:
        chances = self.box.chances / self.box.chances.sum()
        return self.ansatz.tests(self.box.starts[:, self._order]) @ chances

    def at(self, times: tuple[float, ...]) -> Iterator[Floats]:
        moments = self._start()
        edges = np.union1d(partition(self._gains, times[-1]), times)
        self.budget.expect(1e6 * len(edges))
        yield from [moments] * (times[0] == 0)
        for start, end in itertools.pairwise(edges.tolist()):
            moments = self._advanced(moments, start, end)
            if end in times:
                yield moments

    def at_rest(self) -> Iterator[Floats]:
        """The moments once even the slowest reaction has had its time, and nothing moves."""
        moments, rates = self._start(), self.box.generator.rates()
        slowest = rates[rates > 0].min(initial=1.0)
        for decade in range(2, 16):
            before, moments = moments, self._advanced(moments, 0.0, 10.0**decade / slowest)
            if np.allclose(moments, before, *[max(self.budget.settings.tol / 10, 1e-11)] * 2):
                yield moments
                return
        raise SolveError("the variational equations do not come to rest", limit="unsettled")

    def _advanced(self, moments: Floats, start: float, end: float) -> Floats:
        ansatz, tol = self.ansatz, max(self.budget.settings.tol / 300, 3e-14)
        work = len(ansatz.switches) * (1 + len(ansatz.axes)) * 2e4 + ansatz.size * (
            ansatz.count + 25.0
        )

        def slope(time: float, values: Floats) -> Any:
            self.budget.spend(work)
            law, time = ansatz.law(values), inside(time, start, end)
            total = np.zeros(len(values))
            for factor, gain in self._gains.items():
                total += gain @ law * (1.0 if factor == ONE else evaluate(factor, {}, time))
            return total

        solver = LSODA(slope, start, moments, end, rtol=tol, atol=tol)
        for _ in range(_MOST_STEPS):
            solver.step()
            if self.network.time_dependent:
                self.box.check(inside(solver.t, start, end))
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                break
            weights, means = ansatz.means(solver.y)
            highest = means[weights > 1e3 * tol].max(axis=0, initial=0.0)
            if (highest > self._peaks).any():
                raise _OutgrownError(np.bincount(self._rest, highest, len(self._order)))
            if solver.status == "finished":
                return np.asarray(solver.y)
        message = f"the variational equations run off or keep swinging, at t = {solver.t:.3g}"
        raise SolveError(message, limit="unsettled")


def _switches(box: Box, ansatz: str) -> dict[int, Any]:
    """The counts of each species that the ansatz follows state by state."""
    fixed = {index: [count] for index, count in fixed_counts(box.network).items()}
    genes = {
        index: list(range(size))
        for index, size in enumerate(box.sizes.tolist())
        if size <= _LEVELS_OF_A_SWITCH and not box.open[index] and index not in fixed
    }
    few = math.prod(map(len, genes.values())) <= _MOST_COMPONENTS
    regulating = len(genes) + len(fixed) < len(box.sizes)
    mixed = ansatz == "mixture" or (ansatz == "auto" and few and regulating)
    return fixed | {i: counts for i, counts in genes.items() if mixed or len(counts) == 1}
