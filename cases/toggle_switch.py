"""Two species that repress each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import State
from ._chain import Chain, poisson_reach, simplex
from ._chain_process import ChainProcess


@dataclass(frozen=True)
class ToggleSwitch(ChainProcess):
    alpha: float = 6.0
    beta: float = 5.0
    half: float = 1.5
    mu: float = 1.0

    depth = 1e-25

    def model(self) -> Network:
        return Network(
            {"A": 0, "B": 0},
            [
                Reaction("0 -> A", propensity="alpha / (1 + (B / K)^2)"),
                Reaction("0 -> B", propensity="beta / (1 + (A / K)^2)"),
                Reaction("A -> 0", "mu"),
                Reaction("B -> 0", "mu"),
            ],
            {"alpha": self.alpha, "beta": self.beta, "K": self.half, "mu": self.mu},
        )

    def origin(self) -> State:
        return (0, 0)

    def likely(self) -> State:
        return (round(self.alpha / self.mu), 0)

    def chain(self, depth: float) -> Chain:
        def jumps(a: int, b: int) -> Iterator[tuple[State, arb]]:
            yield (a + 1, b), self.alpha / (1 + (b / arb(self.half)) ** 2)
            yield (a, b + 1), self.beta / (1 + (a / arb(self.half)) ** 2)
            yield (a - 1, b), arb(self.mu) * a
            yield (a, b - 1), arb(self.mu) * b

        most = poisson_reach(max(self.alpha, self.beta) / self.mu, depth)
        return Chain(simplex(2, most), jumps, 1 / (self.mu * most - self.alpha - self.beta))


class ToggleSwitchCase(Case):
    """Gardner's toggle switch: each of two species represses the making of the other.

    The rates are Hill functions, so methods that need polynomials do not apply. From an empty
    cell the law splits into two peaks along the axes, and it has no detailed balance.
    """

    name = "toggle-switch"

    def questions(self) -> Iterator[Question]:
        yield ToggleSwitch().ask("decision", times=(0.5, 2))
        yield ToggleSwitch().ask("stationary", "stationary", quick=False)
        strong = ToggleSwitch(16, 15, 3)
        yield strong.ask("strong", times=(1, 5), regime="hard", quick=False)
        yield strong.ask("strong-stationary", "stationary", regime="hard", quick=False)
