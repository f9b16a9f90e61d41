"""A gene that its own protein switches off."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction, Species

from ._balls import Law, State
from ._chain import Chain, poisson_reach
from ._chain_process import ChainProcess
from ._long_times import DEEP, stationary_law


@dataclass(frozen=True)
class SelfRegulatingGene(ChainProcess):
    """The protein is made at the rate ``free`` while G = 1, and at ``bound`` while G = 0."""

    free: float = 16.0
    bound: float = 2.0
    bind: float = 0.0625
    release: float = 0.5
    mu: float = 1.0

    def model(self) -> Network:
        return Network(
            {"G": Species(1, max=1), "P": 0},
            [
                Reaction("G + P -> P", "bind"),
                Reaction("0 -> G", "release"),
                Reaction("0 -> P", propensity="free * G + bound * (1 - G)"),
                Reaction("P -> 0", "mu"),
            ],
            vars(self),
        )

    def origin(self) -> State:
        return (1, 0)

    def chain(self, depth: float) -> Chain:
        def jumps(gene: int, count: int) -> Iterator[tuple[State, arb]]:
            yield (1 - gene, count), arb(self.bind) * count if gene else arb(self.release)
            yield (gene, count + 1), arb(self.free if gene else self.bound)
            yield (gene, count - 1), arb(self.mu) * count

        fastest = max(self.free, self.bound)
        most = poisson_reach(fastest / self.mu, depth)
        states: list[State] = [(gene, n) for n in range(most + 1) for gene in (0, 1)]
        return Chain(states, jumps, 1 / (self.mu * most - fastest))

    def stationary(self) -> Law:
        return stationary_law(self.chain(DEEP / 1e4), (1, round(self.free / self.mu)))


class SelfRegulatingGeneCase(Case):
    """A gene G whose protein P binds to it and changes the rate at which P is made.

    The model of Hornos and others, in which binding uses up no protein. When the gene switches
    slowly the law is close to a mixture of two Poisson laws, the ansatz of Sasai and Wolynes;
    when it switches fast the two peaks merge.
    """

    name = "self-regulating-gene"

    def questions(self) -> Iterator[Question]:
        yield SelfRegulatingGene().ask("stationary", "stationary")
        yield SelfRegulatingGene().ask("repression", times=(0.5, 2))
        fast = SelfRegulatingGene(bind=4, release=32)
        yield fast.ask("fast-switch", "stationary", quick=False)
        activating = SelfRegulatingGene(4, 60, 1 / 1024, 1 / 64)
        yield activating.ask(
            "activation-tails", "stationary", regime="hard", floor=1e-200, quick=False
        )
