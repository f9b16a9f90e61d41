"""Coagulation with diffusion on a small ring."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction
from masterbench.model.space import Ring, SpatialNetwork

from ._balls import State
from ._chain import Chain, simplex
from ._chain_process import ChainProcess


@dataclass(frozen=True)
class RingCoagulation(ChainProcess):
    start: tuple[int, ...] = (6, 3, 1)
    mu: float = 0.125
    hopping: float = 0.5

    def model(self) -> Network:
        return SpatialNetwork(
            Ring(len(self.start)),
            {"A": self.start},
            [Reaction("2 A -> A", "mu")],
            {"mu": self.mu, "D": self.hopping},
            hopping={"A": "D"},
        )

    def origin(self) -> State:
        return self.start

    def chain(self, depth: float) -> Chain:
        def jumps(*counts: int) -> Iterator[tuple[State, arb]]:
            for site, n in enumerate(counts):
                fewer = [m - (k == site) for k, m in enumerate(counts)]
                yield tuple(fewer), arb(self.mu) * n * (n - 1)
                for end in ((site - 1) % len(counts), (site + 1) % len(counts)):
                    yield tuple(m + (k == end) for k, m in enumerate(fewer)), arb(self.hopping) * n

        return Chain(simplex(len(self.start), sum(self.start))[1:], jumps)


class RingCoagulationCase(Case):
    """Particles hop around a ring, and pairs on one site merge: 2 A -> A.

    The model whose diagrams Weber and Frey draw in section 6.4. With several particles a site,
    the trees are close and the first loop removes most of their error. In the hard regime pairs
    merge as soon as they meet, diffusion sets the pace, and no finite number of loops will do.
    """

    name = "ring-coagulation"

    def questions(self) -> Iterator[Question]:
        yield RingCoagulation().ask("moments", "moments", (0.25, 1))
        yield RingCoagulation().ask("three-sites", times=(0.25, 1), quick=False)
        yield RingCoagulation((9, 6, 3), 1 / 16).ask("crowded", "moments", (0.25, 1), quick=False)
        yield RingCoagulation((1,) * 5, 20, 1).ask(
            "diffusion-limited", times=(0.25, 2), regime="hard", quick=False
        )
