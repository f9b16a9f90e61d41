"""Particles that enter, change their kind and leave, each on its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import Law, State, Times, binomial, coefficients, largest, poisson, total
from ._chain import poisson_reach, simplex
from ._process import Process, starting
from ._swing import STEADY, Swing

# Deep enough for the moments, whose bound goes with the root of the mass left out.
_DEPTH = 1e-44


@dataclass(frozen=True)
class OpenNetwork(Process):
    """0 -> A <-> B -> C -> 0. All particles of the start are A, and the swing is in the inflow."""

    inflow: float = 1.0
    forth: float = 2.0
    back: float = 0.5
    onward: float = 1.5
    outflow: float = 1.0
    start: float = 2
    poisson: bool = False
    swing: Swing = STEADY

    def model(self) -> Network:
        names = ("inflow", "forth", "back", "onward", "outflow")
        return Network(
            {"A": starting(self.start, self.poisson), "B": 0, "C": 0},
            [
                Reaction("0 -> A", self.swing.formula("inflow")),
                Reaction("A <-> B", "forth", reverse_rate="back"),
                Reaction("B -> C", "onward"),
                Reaction("C -> 0", "outflow"),
            ],
            {name: getattr(self, name) for name in names} | self.swing.parameters(),
        )

    def _conversion(self) -> list[list[arb | float]]:
        return [
            [-self.forth, self.back, 0],
            [self.forth, -arb(self.back) - self.onward, 0],
            [0, self.onward, -self.outflow],
        ]

    def law(self, times: Times) -> Law:
        # The rate equation, made autonomous by the further variables 1, sine and cosine.
        a, b, c = self._conversion()
        inflow, omega = arb(self.inflow), self.swing.omega
        rates = arb_mat(
            [
                [*a, inflow, inflow * self.swing.depth, 0],
                [*b, 0, 0, 0],
                [*c, 0, 0, 0],
                [0, 0, 0, 0, 0, 0],
                [0, 0, 0, 0, 0, omega],
                [0, 0, 0, 0, -omega, 0],
            ]
        )
        fixed, random = (0, self.start) if self.poisson else (int(self.start), 0)
        means, fates = [], []
        for time in times:
            flow = (rates * time).exp()
            means.append([flow[n, 3] + flow[n, 5] + random * flow[n, 0] for n in range(3)])
            fates.append([flow[n, 0] for n in range(3)])
        return _convolved(means, fates, fixed)

    def stationary(self) -> Law:
        means = arb_mat(self._conversion()).solve(arb_mat([[-self.inflow], [0], [0]]))
        return _convolved([means.entries()], [[]], 0)


def _convolved(means: list[list[arb]], fates: Sequence[Sequence[arb]], fixed: int) -> Law:
    """Independent Poisson counts, plus ``fixed`` particles that each meet one of the ``fates``."""
    most = fixed + poisson_reach(max(0.1, *(float(total(row)) for row in means)), _DEPTH)
    states, rows = simplex(3, most), []
    for mean, fate in zip(means, fates, strict=True):
        a, b, c = (coefficients(poisson(value, most + 1), most + 1) for value in mean)
        law: dict[State, arb] = {(i, j, k): a[i] * b[j] * c[k] for i, j, k in states}
        gone = 1 - total(fate)
        for _ in range(fixed):
            law = {
                (i, j, k): gone * p
                + fate[0] * law.get((i - 1, j, k), 0)
                + fate[1] * law.get((i, j - 1, k), 0)
                + fate[2] * law.get((i, j, k - 1), 0)
                for (i, j, k), p in law.items()
            }
        rows.append(list(law.values()))
    return Law(np.array(states), rows, largest([1 - total(row) for row in rows]))


@dataclass(frozen=True)
class DrivenExchange(Process):
    """A <-> B, with rates that swing against each other. All particles start as A."""

    forth: float = 1.0
    back: float = 1.5
    start: int = 12
    swing: Swing = Swing(0.9, 3)  # noqa: RUF009 (frozen)

    def model(self) -> Network:
        back = self.swing.counterweight("back", "forth")
        return Network(
            {"A": self.start, "B": 0},
            [Reaction("A <-> B", self.swing.formula("forth"), reverse_rate=back)],
            {"forth": self.forth, "back": self.back} | self.swing.parameters(),
        )

    def law(self, times: Times) -> Law:
        rate, size = arb(self.forth) + self.back, self.start + 1
        chances = [self.forth * self.swing.integral(time, rate) for time in times]
        rows = [coefficients(binomial(self.start, chance), size) for chance in chances]
        return Law(np.array([(self.start - n, n) for n in range(size)]), rows)


class FirstOrderNetworkCase(Case):
    """Three species in a row, 0 -> A <-> B -> C -> 0, and the closed exchange A <-> B.

    The particles never meet, so the law is a multinomial one convolved with a product of Poisson
    laws, as Jahnke and Huisinga showed. With a periodic inflow or a driven exchange, the
    generators at different times do not commute: the exponential of their integral is wrong.
    """

    name = "first-order-network"

    def questions(self) -> Iterator[Question]:
        yield OpenNetwork().ask("open", times=(0.25, 1))
        yield DrivenExchange().ask("driven-exchange", times=(0.5, 2))
        yield OpenNetwork().ask("moments", "moments", (0.25, 1), quick=False)
        yield OpenNetwork(poisson=True).ask("poisson-start", times=(0.25, 1, 3), quick=False)
        yield OpenNetwork(swing=Swing(0.9)).ask("periodic-inflow", times=(1, 3), quick=False)
        yield OpenNetwork().ask("stationary", "stationary", quick=False)
        yield OpenNetwork(forth=500, back=400).ask(
            "stiff", times=(0.002, 2), regime="hard", quick=False
        )
        yield DrivenExchange(start=400, swing=Swing(1, 25)).ask(
            "fast-drive", times=(0.5, 2), regime="hard", quick=False
        )
