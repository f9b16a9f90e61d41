"""The continuum limit of diffusion on a lattice."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from flint import arb

from masterbench.answer import Moments
from masterbench.case import Case, Question, Reference
from masterbench.model import Diffusion, Network
from masterbench.model.space import Grid, SpatialNetwork
from masterbench.problem import pose

from ._balls import Times, total
from ._diffusions import Curve, DiffusionProcess
from ._references import ROUNDED, refined, rounded
from ._swing import STEADY, Swing


def heat_kernel(distance: arb, spread: arb, dimensions: int) -> arb:
    """The density at ``distance`` from the start; ``spread`` is the time integral of D.

    The normalisation has the power d/2. Weber and Frey (section 4.5.3) print that of d = 1.
    """
    return (-distance * distance / (4 * spread)).exp() / (
        4 * arb.pi() * spread
    ).sqrt() ** dimensions


@dataclass(frozen=True)
class Continuum(DiffusionProcess):
    """One particle on the line, with the diffusion constant D."""

    constant: float = 0.5
    swing: Swing = STEADY

    def model(self) -> Diffusion:
        parameters = {"D": self.constant} | self.swing.parameters()
        return Diffusion(drift=0, variance=self.swing.formula("2 * D"), parameters=parameters)

    def moments(self, time: float) -> tuple[arb, arb]:
        return arb(0), 2 * self.constant * self.swing.integral(time)

    def density(self, time: float) -> Curve:
        return partial(heat_kernel, spread=self.constant * self.swing.integral(time), dimensions=1)


@dataclass(frozen=True)
class Lattice:
    """Particles that start on the first site of a periodic grid, and hop at D / spacing^2."""

    side: int
    dimensions: int = 1
    spacing: float = 0.5
    particles: int = 40
    constant: float = 0.5

    def model(self) -> Network:
        return SpatialNetwork(
            Grid(["L"] * self.dimensions, periodic=True),
            {"A": "N * (site == 0)"},
            parameters={"L": self.side, "N": self.particles, "D": self.constant, "l": self.spacing},
            hopping={"A": "D / l^2"},
        )

    def chances(self, time: float) -> list[arb]:
        """The chance of each site for one particle: a product of sums over the modes of a ring."""
        hops = 2 * arb(self.constant) * time / arb(self.spacing) ** 2
        waves = [2 * arb.pi() * k / self.side for k in range(self.side)]
        modes = [(wave, (hops * (wave.cos() - 1)).exp()) for wave in waves]
        ring = [total([a * (k * x).cos() for k, a in modes]) / self.side for x in range(self.side)]
        return list(map(math.prod, itertools.product(ring, repeat=self.dimensions)))

    def moments(self, times: Times) -> Reference:
        rows = [self.chances(time) for time in times]
        mean = [rounded([self.particles * p for p in row]) for row in rows]
        variance = [rounded([self.particles * p * (1 - p) for p in row]) for row in rows]
        return Reference(Moments(np.array(mean), np.array(variance), error_bound=ROUNDED))

    def ask(self, name: str, times: Times, **accuracy: Any) -> Question:
        exact = partial(refined, partial(self.moments, times))
        return Question(name, pose(self.model(), "moments", times), exact, **accuracy)


class GaussianKernelCase(Case):
    """Diffusion as the lattice spacing vanishes: the Gaussian kernel, and lattices on the way.

    In the limit, a particle has the density exp(-r^2 / 4 s) / (4 pi s)^(d/2), where s is the time
    integral of the diffusion constant. A lattice differs from it by the square of its spacing.
    The lattices here have dozens of sites, so only methods that need no joint law can answer.
    """

    name = "gaussian-kernel"

    def questions(self) -> Iterator[Question]:
        yield Continuum(swing=Swing(0.9)).ask("continuum", times=(0.5, 2))
        yield Lattice(16).ask("line", (0.25, 1), quick=False)
        yield Lattice(6, 2).ask("plane", (0.25, 0.5), regime="hard", quick=False)
