"""A -> 2 A."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb, arb_poly

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import Law, Times, expanded, negative_binomial
from ._process import Process, starting
from ._swing import STEADY, Swing


@dataclass(frozen=True)
class YuleFurry(Process):
    gamma: float = 1.0
    start: float = 3
    poisson: bool = False
    swing: Swing = STEADY

    def model(self) -> Network:
        return Network(
            {"A": starting(self.start, self.poisson)},
            [Reaction("A -> 2 A", self.swing.formula("gamma"))],
            {"gamma": self.gamma} | self.swing.parameters(),
        )

    def law(self, times: Times) -> Law:
        def series(time: float, size: int) -> arb_poly:
            ratio = -(-self.gamma * self.swing.integral(time)).expm1()
            if self.poisson:
                return _polya_aeppli(arb(self.start), ratio, size)
            return negative_binomial(arb(self.start), ratio, size).left_shift(int(self.start))

        return expanded(series, times)


def _polya_aeppli(families: arb, ratio: arb, size: int) -> arb_poly:
    """A Poisson number of geometric families, by Panjer's recurrence with running sums."""
    terms, plain, weighted = [(-families).exp()], arb(0), arb(0)
    for n in range(1, size):
        plain = ratio * plain + terms[-1]
        weighted = ratio * weighted + plain
        terms.append(families * (1 - ratio) * weighted / n)
    return arb_poly(terms)


class YuleFurryCase(Case):
    """Every particle divides: A -> 2 A.

    Each founder's family is geometric, so the law is negative binomial, and Polya-Aeppli from a
    Poisson start. The mean grows exponentially and the tail falls only geometrically, which
    tests how a method chooses its truncation.
    """

    name = "yule-furry"

    def questions(self) -> Iterator[Question]:
        yield YuleFurry().ask("fixed-start", times=(0.25, 0.5, 1))
        yield YuleFurry(0.5, 2, True, Swing(0.8)).ask("periodic-poisson", times=(0.5, 1.5))
        yield YuleFurry().ask("moments", "moments", (0.25, 0.5, 1), quick=False)
        yield YuleFurry(poisson=True).ask("poisson-start", times=(0.25, 1), quick=False)
        yield YuleFurry(0.5, swing=Swing(0.8)).ask("periodic", times=(0.5, 1.5), quick=False)
        yield YuleFurry(start=1).ask("long", times=(2, 3.5), regime="hard", quick=False)
        yield YuleFurry().ask("tails", times=(0.1, 0.5), regime="hard", floor=1e-200, quick=False)
