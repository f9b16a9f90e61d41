"""Diffusion in a harmonic well."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Diffusion

from ._diffusions import NormalProcess
from ._swing import STEADY, Swing


@dataclass(frozen=True)
class OrnsteinUhlenbeck(NormalProcess):
    """The swing acts on the centre of the well."""

    k: float = 1.0
    variance: float = 0.5
    centre: float = 0.5
    start: float = 2.0
    swing: Swing = STEADY

    def model(self) -> Diffusion:
        parameters = {"k": self.k, "D": self.variance, "c": self.centre}
        return Diffusion(
            drift=f"k * ({self.swing.formula('c')} - x)",
            variance="D",
            start=self.start,
            parameters=parameters | self.swing.parameters(),
        )

    def moments(self, time: float) -> tuple[arb, arb]:
        k = arb(self.k)
        if math.isinf(time):
            return arb(self.centre), self.variance / (2 * k)
        memory = (-k * time).exp()
        mean = self.start * memory + k * self.centre * self.swing.integral(time, k)
        return mean, self.variance * (1 - memory**2) / (2 * k)


class OrnsteinUhlenbeckCase(Case):
    """Diffusion in a harmonic well: dx = k (c - x) dt + sqrt(D) dW.

    The density stays normal while it forgets its start. It is the simplest process on which the
    slicing of a path integral, or the step of an integrator, leaves an error. In a stiff well
    the relaxation is over long before the time asked for.
    """

    name = "ornstein-uhlenbeck"

    def questions(self) -> Iterator[Question]:
        yield OrnsteinUhlenbeck().ask("relaxation", times=(0.5, 2))
        yield OrnsteinUhlenbeck().ask("moments", "moments", (0.5, 2))
        yield OrnsteinUhlenbeck(swing=Swing(2)).ask("moving-well", times=(0.5, 2))
        yield OrnsteinUhlenbeck().ask("stationary", "stationary", quick=False)
        yield OrnsteinUhlenbeck(100).ask("stiff", times=(0.01, 1), regime="hard", quick=False)
