"""0 -> 2 A."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb, arb_poly

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import Law, Times, expanded, poisson
from ._process import Process, starting


@dataclass(frozen=True)
class PairGeneration(Process):
    gamma: float = 1.0
    start: float = 2
    poisson: bool = True
    slowing: bool = False

    def model(self) -> Network:
        rate = "gamma / (1 + sqrt(t))" if self.slowing else "gamma"
        return Network(
            {"A": starting(self.start, self.poisson)},
            [Reaction("0 -> 2 A", rate)],
            {"gamma": self.gamma},
        )

    def law(self, times: Times) -> Law:
        def series(time: float, size: int) -> arb_poly:
            root = arb(time).sqrt()
            pairs = self.gamma * (2 * (root - root.log1p()) if self.slowing else arb(time))
            weights = poisson(pairs, size // 2 + 1).coeffs()
            born = arb_poly([value for weight in weights for value in (weight, 0)])
            if self.poisson:
                return born * poisson(arb(self.start), size)
            return born.left_shift(int(self.start))

        return expanded(series, times)


class PairGenerationCase(Case):
    """Particles appear in pairs: 0 -> 2 A.

    The number of pairs is Poisson, so from a fixed start every other count is impossible, which
    no smooth approximation can show. The Poisson representation is an exact diffusion with real
    noise. The slowing rate 1 / (1 + sqrt(t)) is that of Weber and Frey; its slope is infinite at
    time 0, which costs an integrator its order there.
    """

    name = "pair-generation"

    def questions(self) -> Iterator[Question]:
        yield PairGeneration().ask("poisson-start", times=(0.5, 1, 3))
        slowing = PairGeneration(start=0, slowing=True)
        yield slowing.ask("slowing", times=(0.5, 2, 6))
        yield PairGeneration().ask("moments", "moments", (0.5, 1, 3), quick=False)
        fixed = PairGeneration(start=3, poisson=False)
        yield fixed.ask("fixed-start", times=(0.5, 1, 3), quick=False)
        yield PairGeneration(100, 20).ask("large", times=(0.5, 4), regime="hard", quick=False)
        yield PairGeneration().ask(
            "tails", times=(0.5, 3), regime="hard", floor=1e-200, quick=False
        )
