"""2 A -> A."""

from __future__ import annotations

from collections.abc import Iterator

from flint import arb

from masterbench.case import Case, Question

from ._balls import Passage, Times, total
from ._pairs import PairReaction
from ._process import Observable, on_ladder


class Coagulation(PairReaction):
    left = 1

    def target(self) -> str:
        return "A <= 1"

    def passage(self, times: Times) -> Passage:
        """From a fixed start, one exponential wait follows another."""
        if self.poisson:
            raise NotImplementedError("the time to the last particle needs a fixed start")
        waits = [1 / (arb(self.mu) * n * (n - 1)) for n in range(2, int(self.start) + 1)]
        cdf = [total(row[:2]) for row in self.law(times).rows] if times else []
        return Passage(total(waits), total([wait**2 for wait in waits]), cdf)


def _fixed(size: int) -> Coagulation:
    return Coagulation(1 / size, size)


def _poisson(size: int) -> Coagulation:
    return Coagulation(1 / size, size, poisson=True)


class CoagulationCase(Case):
    """Pairs of particles merge: 2 A -> A, which is also Kingman's coalescent.

    A non-linear process with single steps and no gaps of parity, so the orders of the low-noise
    approximations show cleanly on it. The last particle never goes. From Poisson(1) the mean
    tends to 1 - 1/e, where the Poisson representation with imaginary noise gives 1.
    """

    name = "coagulation"

    def questions(self) -> Iterator[Question]:
        sizes, times = (16, 32, 64, 128), (0.5, 1)
        yield on_ladder("sizes", _fixed, sizes, times=times)
        yield on_ladder("moments-sizes", _poisson, sizes, "moments", times, quick=False)
        few = Coagulation(start=5, poisson=True)
        yield few.ask("poisson-5", times=(0.03, 0.1), quick=False)
        square = Observable("A^2", lambda n: n * n)
        yield few.ask("square", "observable", (0.03, 0.1), observable=square)
        sparse = Coagulation(start=1, poisson=True)
        yield sparse.ask("poisson-1-moments", "moments", (0.2, 1, 5), quick=False)
        yield on_ladder("moments-fixed-sizes", _fixed, sizes, "moments", times, quick=False)
        yield on_ladder("poisson-sizes", _poisson, sizes, times=times, quick=False)
        yield Coagulation().ask("last-particle", "first-passage", (0.5, 1, 2), quick=False)
        yield Coagulation(start=450).ask(
            "fixed-450", times=(0.001, 0.1, 1), regime="hard", floor=1e-200, quick=False
        )
