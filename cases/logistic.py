"""Birth, death and competition."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import State
from ._chain import Chain, counts_to, poisson_reach
from ._population import Population
from ._process import on_ladder


@dataclass(frozen=True)
class Logistic(Population):
    birth: float = 2.0
    death: float = 1.0
    crowding: float = 1 / 16
    start: int = 16

    def model(self) -> Network:
        return Network(
            {"A": self.start},
            [
                Reaction("A -> 2 A", "birth"),
                Reaction("A -> 0", "death"),
                Reaction("2 A -> A", "crowding"),
            ],
            {"birth": self.birth, "death": self.death, "crowding": self.crowding},
        )

    def chain(self, depth: float) -> Chain:
        def jumps(n: int) -> Iterator[tuple[State, arb]]:
            yield (n + 1,), arb(self.birth) * n
            yield (n - 1,), (self.death + arb(self.crowding) * (n - 1)) * n

        most = max(poisson_reach(self.birth / self.crowding, depth), 2 * self.start)
        # Out there 1 / A rises at half the rate of crowding or faster, however large A is.
        return Chain(counts_to(most), jumps, 2 / (self.crowding * most))


def _with_capacity(capacity: int) -> Logistic:
    return Logistic(crowding=1 / capacity, start=capacity)


class LogisticCase(Case):
    """Verhulst's population: A -> 2 A, A -> 0, and death by crowding, 2 A -> A.

    The count lingers near the carrying capacity (birth - death) / crowding, and the mean time to
    extinction grows exponentially with it. Every jump is a single step. Near the threshold
    birth = death the barrier is low, and asymptotic estimates of the time lose their footing.
    """

    name = "logistic"

    def questions(self) -> Iterator[Question]:
        sizes = (16, 32, 64, 128)
        yield on_ladder("extinction-sizes", _with_capacity, sizes, "first-passage")
        yield on_ladder("quasi-stationary-sizes", _with_capacity, sizes, "quasi-stationary")
        yield Logistic(start=2).ask("growth", times=(0.5, 2, 4), quick=False)
        yield Logistic(1.25, start=4).ask("low-barrier", "first-passage", (2, 8, 32), quick=False)
        large = _with_capacity(512)
        yield large.ask("extinction-512", "first-passage", regime="hard", quick=False)
        yield large.ask(
            "quasi-stationary-tails", "quasi-stationary", regime="hard", floor=1e-200, quick=False
        )
