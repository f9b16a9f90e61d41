"""The totally asymmetric exclusion process with open ends."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from flint import arb, arb_mat

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction, Species
from masterbench.problem import Quantity

from ._balls import Law, State, total
from ._chain import Chain
from ._chain_process import ChainProcess
from ._process import Kind


@dataclass(frozen=True)
class Tasep(ChainProcess):
    sites: int = 5
    alpha: float = 0.75
    beta: float = 0.5
    hop: float = 1.0

    def model(self) -> Network:
        names = [f"S{site}" for site in range(1, self.sites + 1)]
        return Network(
            dict.fromkeys(names, Species(0, max=1)),
            [
                Reaction("0 -> S1", "alpha"),
                *(Reaction(f"{left} -> {right}", "hop") for left, right in pairwise(names)),
                Reaction(f"{names[-1]} -> 0", "beta"),
            ],
            {"alpha": self.alpha, "beta": self.beta, "hop": self.hop},
        )

    def origin(self) -> State:
        return (0,) * self.sites

    def chain(self, depth: float) -> Chain:
        def jumps(*state: int) -> Iterator[tuple[State, arb]]:
            yield (1, *state[1:]), arb(self.alpha) * (1 - state[0])
            yield (*state[:-1], 0), arb(self.beta) * state[-1]
            for site, pair in enumerate(pairwise(state)):
                if pair == (1, 0):
                    yield (*state[:site], 0, 1, *state[site + 2 :]), arb(self.hop)

        return Chain(list(product((0, 1), repeat=self.sites)), jumps)

    def kind(self, quantity: Quantity) -> Kind:
        return "closed form" if quantity == "stationary" else "ball solve"

    def stationary(self) -> Law:
        """The corner entries of products of two bidiagonal matrices with ``D E = D + E``."""
        # A product of `sites` steps that returns to the corner gets no further than this.
        size = self.sites // 2 + 2
        full = arb_mat([[int(j - i in (0, 1)) for j in range(size)] for i in range(size)])
        empty = full.transpose()
        alpha, beta = arb(self.alpha) / self.hop, arb(self.beta) / self.hop
        empty[0, 0], full[0, 0] = 1 / alpha, 1 / beta
        full[0, 1] = (alpha + beta - 1) / (alpha * beta)
        rows = [arb_mat([[1] + [0] * (size - 1)])]
        for _ in range(self.sites):
            rows = [row * matrix for row in rows for matrix in (empty, full)]
        weights = [row[0, 0] for row in rows]
        mass = total(weights)
        states = np.array(list(product((0, 1), repeat=self.sites)))
        return Law(states, [[weight / mass for weight in weights]])


class TasepCase(Case):
    """Particles enter a row of sites on the left, hop right onto empty ones, and leave.

    The open TASEP carries a current, so it has no detailed balance, yet its stationary law is
    known: the matrix product of Derrida, Evans, Hakim and Pasquier. Each site is a species with
    room for one particle, and the number of states doubles with every site.
    """

    name = "tasep"

    def questions(self) -> Iterator[Question]:
        yield Tasep(6).ask("stationary", "stationary")
        yield Tasep().ask("filling", times=(1, 4))
        yield Tasep().ask("profile", "moments", (1, 4), quick=False)
        yield Tasep(10, 0.25, 0.25).ask("coexistence-10", "stationary", quick=False)
        yield Tasep(10).ask("filling-10", times=(2, 10), quick=False)
        yield Tasep(16, 1, 0.75).ask("stationary-16", "stationary", regime="hard", quick=False)
