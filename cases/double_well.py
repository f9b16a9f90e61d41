"""Diffusion in a quartic potential with two minima."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb

from masterbench.arrays import Floats
from masterbench.case import Case, Question
from masterbench.model import Diffusion

from ._balls import Times
from ._diffusions import REACH, Curve, DiffusionProcess


@dataclass(frozen=True)
class DoubleWell(DiffusionProcess):
    a: float = 1.0
    variance: float = 0.5
    start: float = 1.0

    def model(self) -> Diffusion:
        return Diffusion(
            drift="a * x - x^3",
            variance="D",
            start=self.start,
            parameters={"a": self.a, "D": self.variance},
        )

    def density(self, time: float) -> Curve:
        if not math.isinf(time):
            raise NotImplementedError("only the stationary law is known")
        z = arb(self.a) ** 2 / (4 * self.variance)
        bessels = z.bessel_i(-0.25) + z.bessel_i(0.25)
        mass = arb.pi() / 2 * arb(self.a).sqrt() * (-z).exp() * bessels
        return lambda x: (-(x * x - self.a) * (x * x - self.a) / (2 * self.variance)).exp() / mass

    def grid(self, times: Times, points: int) -> Floats:
        half = math.sqrt(self.a + REACH * math.sqrt(self.variance))
        return np.linspace(-half, half, points)


class DoubleWellCase(Case):
    """Diffusion between two wells: dx = (a x - x^3) dt + sqrt(D) dW.

    The stationary density is Boltzmann's, with equal peaks at plus and minus sqrt(a). With weak
    noise a path takes about exp(a^2 / (2 D)) to cross, so a method that waits for the law to
    settle sees only the well in which it started.
    """

    name = "double-well"

    def questions(self) -> Iterator[Question]:
        yield DoubleWell().ask("stationary", "stationary")
        yield DoubleWell(variance=0.02).ask("weak-noise", "stationary", regime="hard", quick=False)
