"""Feller's square-root diffusion."""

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
from ._diffusions import Curve, DiffusionProcess


@dataclass(frozen=True)
class CoxIngersollRoss(DiffusionProcess):
    """The density is smooth at 0, as its spline needs, if ``2 k centre / variance`` is whole."""

    k: float = 1.0
    centre: float = 1.0
    variance: float = 0.25
    start: float = 2.0

    def model(self) -> Diffusion:
        return Diffusion(
            drift="k * (c - x)",
            variance="D * x",
            start=self.start,
            parameters={"k": self.k, "c": self.centre, "D": self.variance},
        )

    def _gamma_mixture(self, time: float) -> tuple[arb, arb, arb]:
        """The law is gamma: its scale, its least shape, and the mean of a Poisson gain in shape."""
        memory = arb(0) if math.isinf(time) else (-self.k * arb(time)).exp()
        scale = self.variance * (1 - memory) / (2 * self.k)
        return scale, 2 * self.k * arb(self.centre) / self.variance, self.start * memory / scale

    def density(self, time: float) -> Curve:
        scale, shape, gain = self._gamma_mixture(time)

        def curve(x: arb) -> arb:
            y = x / scale
            bessel = (gain * y).hypgeom_0f1(shape, regularized=True)
            return y ** (shape - 1) * (-gain - y).exp() * bessel / scale

        return curve

    def moments(self, time: float) -> tuple[arb, arb]:
        scale, shape, gain = self._gamma_mixture(time)
        return scale * (shape + gain), scale**2 * (shape + 2 * gain)

    def grid(self, times: Times, points: int) -> Floats:
        # The root of x / scale has a tail like exp(-z^2), which is 1e-35 at z = 9.
        mixtures = map(self._gamma_mixture, times)
        top = max(
            float(scale * ((shape + gain).sqrt() + 9) ** 2) for scale, shape, gain in mixtures
        )
        return top * np.linspace(0, 1, points) ** 2


class CoxIngersollRossCase(Case):
    """Feller's square-root diffusion: dx = k (c - x) dt + sqrt(D x) dW.

    The diffusion limit of birth and death with immigration; its density is a non-central
    chi-squared one. The variance vanishes at 0 and is negative beyond, where a discrete step can
    land although the process never does. In the hard regime much of the mass lies near that edge.
    """

    name = "cox-ingersoll-ross"

    def questions(self) -> Iterator[Question]:
        yield CoxIngersollRoss().ask("relaxation", times=(0.5, 2))
        yield CoxIngersollRoss().ask("moments", "moments", (0.5, 2), quick=False)
        yield CoxIngersollRoss().ask("stationary", "stationary", quick=False)
        yield CoxIngersollRoss(variance=1, start=0.5).ask(
            "near-the-edge", times=(0.5, 2), regime="hard", quick=False
        )
