"""A -> 2 A and 2 A -> 0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import State
from ._chain import Chain, counts_to, poisson_reach
from ._population import Population
from ._process import on_ladder


@dataclass(frozen=True)
class BranchingAnnihilation(Population):
    gamma: float = 20.0
    mu: float = 1.0
    start: int = 40

    def model(self) -> Network:
        return Network(
            {"A": self.start},
            [Reaction("A -> 2 A", "gamma"), Reaction("2 A -> 0", "mu")],
            {"gamma": self.gamma, "mu": self.mu},
        )

    def chain(self, depth: float) -> Chain:
        def jumps(n: int) -> Iterator[tuple[State, arb]]:
            yield (n + 1,), arb(self.gamma) * n
            yield (n - 2,), arb(self.mu) * n * (n - 1)

        most = max(poisson_reach(self.gamma / self.mu, depth), 2 * self.start)
        # Out there 1 / A rises at the rate mu or faster, however large A is.
        return Chain(counts_to(most), jumps, 1 / (self.mu * (most - 1)))


class BranchingAnnihilationCase(Case):
    """Particles branch and annihilate in pairs: A -> 2 A, 2 A -> 0.

    The count settles near gamma / (2 mu) and dies out after a time that is exponential in that
    count: 2.7e17 at gamma = 150. There the slowest rate is lost in the rounding of the fastest,
    and ordinary linear algebra is wrong by orders of magnitude without a sign of it.
    """

    name = "branching-annihilation"

    def questions(self) -> Iterator[Question]:
        yield BranchingAnnihilation().ask("extinction-20", "first-passage")
        deep = BranchingAnnihilation(150)
        yield deep.ask("extinction-150", "first-passage", regime="hard", tol=1e-10)
        yield deep.ask("late-150", times=(1e16,), regime="hard")
        yield deep.ask("quasi-stationary-150", "quasi-stationary", regime="hard")

        def sized(n: int) -> BranchingAnnihilation:
            return BranchingAnnihilation(1, 0.5 / n, n)

        yield on_ladder("extinction-sizes", sized, (16, 32, 64, 128), "first-passage")
        yield on_ladder("quasi-stationary-sizes", sized, (16, 32, 64, 128), "quasi-stationary")
        yield BranchingAnnihilation(50).ask("extinction-50", "first-passage", quick=False)
        yield BranchingAnnihilation(8, start=4).ask(
            "extinction-cdf", "first-passage", (0.5, 2, 8), quick=False
        )
        yield BranchingAnnihilation().ask("transient", times=(1 / 64, 0.25, 8), quick=False)
        yield deep.ask(
            "quasi-stationary-tails", "quasi-stationary", regime="hard", floor=1e-200, quick=False
        )
