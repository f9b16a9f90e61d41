"""Growth with noise in proportion to the size."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb

from masterbench.arrays import Floats
from masterbench.case import Case, Question
from masterbench.model import Diffusion

from ._balls import Passage, Times
from ._diffusions import REACH, Curve, DiffusionProcess, inverse_gaussian, normal


@dataclass(frozen=True)
class GeometricBrownianMotion(DiffusionProcess):
    growth: float = 0.25
    sigma: float = 0.25
    start: float = 1.0

    def model(self) -> Diffusion:
        return Diffusion(
            drift="r * x",
            variance="(sigma * x)^2",
            start=self.start,
            parameters={"r": self.growth, "sigma": self.sigma},
        )

    def _of_logarithm(self) -> tuple[arb, arb]:
        """The drift and the variance of ``log x``, by Ito's formula."""
        variance = arb(self.sigma) ** 2
        return self.growth - variance / 2, variance

    def density(self, time: float) -> Curve:
        drift, variance = self._of_logarithm()
        bell = normal(drift * time, variance * time)
        return lambda x: bell((x / self.start).log()) / x

    def moments(self, time: float) -> tuple[arb, arb]:
        mean = self.start * (self.growth * arb(time)).exp()
        return mean, mean**2 * (arb(self.sigma) ** 2 * time).expm1()

    def grid(self, times: Times, points: int) -> Floats:
        time = max(times)
        half = abs(float(self._of_logarithm()[0])) * time + REACH * self.sigma * time**0.5
        return self.start * np.exp(np.linspace(-half, half, points))

    def passage(self, level: float, times: Times) -> Passage:
        return inverse_gaussian((arb(level) / self.start).log(), *self._of_logarithm(), times)


class GeometricBrownianMotionCase(Case):
    """Growth with noise in proportion to the size: dx = r x dt + sigma x dW.

    The density is log-normal. Since the noise depends on the state, a method that mixes up the
    conventions of Ito and Stratonovich gets it wrong. With strong noise most paths sink towards
    0 while a long tail carries the mean.
    """

    name = "geometric-brownian-motion"

    def questions(self) -> Iterator[Question]:
        yield GeometricBrownianMotion().ask("log-normal", times=(0.5, 1))
        yield GeometricBrownianMotion().ask("moments", "moments", (0.5, 1), quick=False)
        yield GeometricBrownianMotion().ask(
            "doubling", "first-passage", (2, 4), level=2.0, quick=False
        )
        yield GeometricBrownianMotion(sigma=0.75).ask(
            "strong-noise", times=(0.5, 2), regime="hard", quick=False
        )
