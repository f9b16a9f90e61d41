"""Particles that hop over a graph and decay, each on its own."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat

from masterbench.model import Network, Poisson, Reaction
from masterbench.model.space import Graph, SpatialNetwork

from ._balls import Law, State, Times, coefficients, largest, poisson, total
from ._chain import poisson_reach, simplex
from ._process import Process
from ._swing import STEADY, Swing

# Deep enough for the moments, whose bound goes with the root of the mass left out.
_DEPTH = 1e-44

CHAIN = ((0, 1), (1, 2))
KITE = ((0, 1), (0, 2), (1, 2), (2, 3))


@dataclass(frozen=True)
class Hopping(Process):
    """A particle leaves site i for each neighbour at ``rates[i]``. The swing acts on all hops."""

    edges: tuple[tuple[int, int], ...] = CHAIN
    rates: tuple[float, ...] = (1.0, 0.5, 2.0)
    start: tuple[float, ...] = (1.5, 0.0, 0.25)
    poisson: bool = True
    decay: float = 0.0
    swing: Swing = STEADY

    def model(self) -> Network:
        decay = {"mu": self.decay} if self.decay else {}
        return SpatialNetwork(
            Graph(self.edges),
            {"A": Poisson("n") if self.poisson else "n"},
            [Reaction("A -> 0", "mu")] if self.decay else [],
            {"D": self.rates, "n": self.start, **decay, **self.swing.parameters()},
            hopping={"A": self.swing.formula("D")},
        )

    def fates(self, time: float) -> list[list[arb]]:
        """For a particle from each site, the chance to be found on each site."""
        moves = arb_mat(len(self.rates), len(self.rates))
        for edge in self.edges:
            for origin, end in (edge, edge[::-1]):
                moves[origin, end] += self.rates[origin]
                moves[origin, origin] -= self.rates[origin]
        survival = (-arb(self.decay) * time).exp()
        found: list[list[arb]] = ((moves * self.swing.integral(time)).exp() * survival).tolist()
        return found

    def law(self, times: Times) -> Law:
        size, particles = len(self.rates), sum(self.start)
        most = poisson_reach(particles, _DEPTH) if self.poisson else int(particles)
        states = simplex(size, most)
        if not (self.poisson or self.decay):
            states = [state for state in states if sum(state) == most]
        law = self._product if self.poisson else self._multinomial
        rows = [law(states, self.fates(time)) for time in times]
        unlisted = largest([1 - total(row) for row in rows]) if self.poisson else arb(0)
        return Law(np.array(states), rows, unlisted)

    def _product(self, states: list[State], fates: list[list[arb]]) -> list[arb]:
        size = sum(states[-1]) + 1
        means = (arb_mat([list(self.start)]) * arb_mat(fates)).entries()
        laws = [coefficients(poisson(mean, size), size) for mean in means]
        return [math.prod(law[n] for law, n in zip(laws, state, strict=True)) for state in states]

    def _multinomial(self, states: list[State], fates: list[list[arb]]) -> list[arb]:
        law: dict[State, arb] = {(0,) * len(fates): arb(1)}
        for count, fate in zip(self.start, fates, strict=True):
            for _ in range(int(count)):
                gone = 1 - total(fate)
                more = {state: p * gone for state, p in law.items()} if self.decay else {}
                for state, p in law.items():
                    for site, chance in enumerate(fate):
                        after = (*state[:site], state[site] + 1, *state[site + 1 :])
                        more[after] = more.get(after, 0) + p * chance
                law = more
        return [law[state] for state in states]
