"""A walk on all integers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb

from masterbench.arrays import Ints
from masterbench.case import Case, Question
from masterbench.model import Network, Reaction, Species

from ._balls import Law, Times, column, listed
from ._process import Process
from ._swing import STEADY, Swing


@dataclass(frozen=True)
class RandomWalk(Process):
    """The swing acts on the steps to the right."""

    right: float = 3.0
    left: float = 2.0
    start: int = 0
    swing: Swing = STEADY

    def model(self) -> Network:
        return Network(
            {"X": Species(self.start, signed=True)},
            [
                Reaction("0 -> X", self.swing.formula("right")),
                Reaction("X -> 0", propensity="left"),
            ],
            {"right": self.right, "left": self.left} | self.swing.parameters(),
        )

    def law(self, times: Times) -> Law:
        def window(size: int) -> tuple[Ints, list[list[arb]]]:
            rows = [
                _both_ways(self.right * self.swing.integral(time), self.left * arb(time), size)
                for time in times
            ]
            return column(range(self.start - size, self.start + size + 1)), rows

        return listed(window)


@dataclass(frozen=True)
class PlaneWalk(Process):
    """Two independent walks, one along (2, 1) and one along (1, 1), reach every point."""

    forth: float = 1.0
    back: float = 0.25
    sideways: float = 0.5

    def model(self) -> Network:
        return Network(
            {"X": Species(signed=True), "Y": Species(signed=True)},
            [
                Reaction("0 <-> 2 X + Y", "forth", reverse_propensity="back"),
                Reaction("0 <-> X + Y", "sideways", reverse_propensity="sideways"),
            ],
            {"forth": self.forth, "back": self.back, "sideways": self.sideways},
        )

    def law(self, times: Times) -> Law:
        def window(size: int) -> tuple[Ints, list[list[arb]]]:
            rows = []
            for time in map(arb, times):
                long = _both_ways(self.forth * time, self.back * time, size)
                short = _both_ways(self.sideways * time, self.sideways * time, size)
                rows.append([p * q for p in long for q in short])
            steps = range(-size, size + 1)
            return np.array([(2 * i + j, i + j) for i in steps for j in steps]), rows

        return listed(window, 1e-30)


def _both_ways(forth: arb, back: arb, size: int) -> list[arb]:
    return _skellam(back, forth, size)[:0:-1] + _skellam(forth, back, size)


def _skellam(forth: arb, back: arb, size: int) -> list[arb]:
    """The chances of 0 to ``size`` net steps forth. The form with 0F1 lets either mean be 0."""
    product = forth * back
    falling = [product.hypgeom_0f1(n + 1, regularized=True) for n in (size + 1, size)]
    for n in range(size, 0, -1):
        falling.append(n * falling[-1] + product * falling[-2])
    none = (-forth - back).exp()
    return [none * forth**n * value for n, value in enumerate(falling[:0:-1])]


class RandomWalkCase(Case):
    """A walker steps right and left on all integers, at rates that ignore its position.

    The displacement is the difference of two Poisson counts, which has Skellam's law, also when
    the rates depend on the time. The state space has no edge on either side, and a strong bias
    makes the generator far from normal. One question takes long jumps in the plane.
    """

    name = "random-walk"

    def questions(self) -> Iterator[Question]:
        yield RandomWalk().ask("biased", times=(0.5, 2, 5))
        yield RandomWalk(2, 1, -8, Swing(0.9)).ask("periodic", times=(1, 3))
        yield PlaneWalk().ask("plane", times=(0.5, 1.5))
        yield RandomWalk(1, 1).ask("symmetric", times=(0.5, 2, 10), quick=False)
        yield RandomWalk().ask("moments", "moments", (0.5, 2, 5), quick=False)
        yield RandomWalk(50, 1).ask("strong-bias", times=(1, 10), regime="hard", quick=False)
        yield RandomWalk().ask("tails", times=(0.5, 5), regime="hard", floor=1e-200, quick=False)
