"""An infection without immunity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction, Species

from ._balls import State
from ._chain import Chain, counts_to
from ._population import Population
from ._process import on_ladder


@dataclass(frozen=True)
class Sis(Population):
    beta: float = 2.0
    mu: float = 1.0
    hosts: int = 32
    start: int = 16

    def model(self) -> Network:
        return Network(
            {"I": Species(self.start, max="N")},
            [Reaction("I -> 2 I", propensity="beta * I * (N - I) / N"), Reaction("I -> 0", "mu")],
            {"beta": self.beta, "mu": self.mu, "N": self.hosts},
        )

    def chain(self, depth: float) -> Chain:
        def jumps(n: int) -> Iterator[tuple[State, arb]]:
            yield (n + 1,), arb(self.beta) * n * (self.hosts - n) / self.hosts
            yield (n - 1,), arb(self.mu) * n

        return Chain(counts_to(self.hosts), jumps)


def _endemic(hosts: int) -> Sis:
    return Sis(hosts=hosts, start=hosts // 2)


class SisCase(Case):
    """The SIS epidemic: I of N hosts are infected, infect the others, and recover.

    Above the threshold beta = mu the infection is endemic for a time that is exponential in N.
    The state space is finite, so no truncation enters. Below the threshold an outbreak is short
    enough for its whole duration to be sampled.
    """

    name = "sis"

    def questions(self) -> Iterator[Question]:
        sizes = (32, 64, 128, 256)
        yield on_ladder("extinction-sizes", _endemic, sizes, "first-passage")
        yield on_ladder("quasi-stationary-sizes", _endemic, sizes, "quasi-stationary")
        yield Sis(0.75, hosts=16, start=6).ask("outbreak", "first-passage", (1, 3, 8))
        yield Sis(start=2).ask("spread", times=(0.5, 2, 6), quick=False)
        large = _endemic(1024)
        yield large.ask("extinction-1024", "first-passage", regime="hard", quick=False)
        yield large.ask(
            "quasi-stationary-tails", "quasi-stationary", regime="hard", floor=1e-200, quick=False
        )
