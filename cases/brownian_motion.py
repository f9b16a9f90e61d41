"""Brownian motion with a drift."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Diffusion

from ._balls import Passage, Times
from ._diffusions import NormalProcess, inverse_gaussian
from ._swing import STEADY, Swing


@dataclass(frozen=True)
class BrownianMotion(NormalProcess):
    """The swing acts on the variance."""

    drift: float = 0.5
    variance: float = 1.0
    start: float = 0.0
    swing: Swing = STEADY

    def model(self) -> Diffusion:
        return Diffusion(
            drift="v",
            variance=self.swing.formula("D"),
            start=self.start,
            parameters={"v": self.drift, "D": self.variance} | self.swing.parameters(),
        )

    def moments(self, time: float) -> tuple[arb, arb]:
        return self.start + self.drift * arb(time), self.variance * self.swing.integral(time)

    def passage(self, level: float, times: Times) -> Passage:
        return inverse_gaussian(arb(level) - self.start, arb(self.drift), arb(self.variance), times)


class BrownianMotionCase(Case):
    """Brownian motion with a constant drift: dx = v dt + sqrt(D) dW.

    The density is normal, and a time-sliced path integral is exact with any number of slices.
    The time to reach a level has the inverse Gaussian law. With a strong drift the peak travels
    many times its own width, which smears it on a coarse grid.
    """

    name = "brownian-motion"

    def questions(self) -> Iterator[Question]:
        yield BrownianMotion().ask("drifting", times=(0.5, 2))
        yield BrownianMotion(1).ask("level", "first-passage", (0.5, 1, 3), level=1.5)
        yield BrownianMotion(0).ask("free", times=(0.5, 2), quick=False)
        yield BrownianMotion(swing=Swing(0.8)).ask("periodic-noise", times=(0.5, 2), quick=False)
        yield BrownianMotion(10, 0.1).ask(
            "strong-drift", times=(0.5, 2), regime="hard", quick=False
        )
