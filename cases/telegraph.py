"""A switch with two states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction, Species

from ._balls import Law, Passage, Times, column
from ._process import Process
from ._swing import STEADY, Swing


@dataclass(frozen=True)
class Telegraph(Process):
    """A swing moves the two rates against each other."""

    gamma: float = 2.0
    mu: float = 1.0
    start: int = 0
    swing: Swing = STEADY

    def model(self) -> Network:
        return Network(
            {"A": Species(self.start, max=1)},
            [
                Reaction("0 -> A", self.swing.formula("gamma")),
                Reaction("A -> 0", self.swing.counterweight("mu", "gamma")),
            ],
            {"gamma": self.gamma, "mu": self.mu} | self.swing.parameters(),
        )

    def law(self, times: Times) -> Law:
        rate = arb(self.gamma) + self.mu
        on = [
            self.start * (-rate * time).exp() + self.gamma * self.swing.integral(time, rate)
            for time in times
        ]
        return Law(column(range(2)), [[1 - p, p] for p in on])

    def stationary(self) -> Law:
        rate = arb(self.gamma) + self.mu
        return Law(column(range(2)), [[self.mu / rate, self.gamma / rate]])

    def target(self) -> str:
        return f"A == {1 - self.start}"

    def passage(self, times: Times) -> Passage:
        rate = arb(self.mu if self.start else self.gamma)
        return Passage(1 / rate, 1 / rate**2, [1 - (-rate * time).exp() for time in times])


class TelegraphCase(Case):
    """One site that fills and empties: 0 -> A and A -> 0, with room for one particle.

    The smallest process with exclusion. It forgets its start at the sum of the two rates. In the
    hard regime the rates are twelve decades apart, so that the rare state is lost in the rounding
    of the common one.
    """

    name = "telegraph"

    def questions(self) -> Iterator[Question]:
        yield Telegraph().ask("relaxation", times=(0.1, 0.5, 2))
        yield Telegraph().ask("stationary", "stationary")
        yield Telegraph(1, 2, swing=Swing(0.9)).ask("periodic", times=(0.5, 2))
        yield Telegraph(start=1).ask("moments", "moments", (0.1, 0.5, 2), quick=False)
        yield Telegraph().ask("first-switch", "first-passage", (0.2, 1), quick=False)
        yield Telegraph(1e-9, 1e3, 1).ask(
            "rare-state", times=(0.001, 0.02, 1), regime="hard", floor=1e-15, quick=False
        )
