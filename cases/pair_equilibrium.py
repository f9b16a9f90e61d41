"""0 <-> 2 A."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb, arb_poly

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction
from masterbench.problem import Quantity

from ._balls import Law, State, expanded, poisson
from ._chain import Chain, poisson_reach
from ._chain_process import ChainProcess
from ._process import Kind, starting


@dataclass(frozen=True)
class PairEquilibrium(ChainProcess):
    gamma: float = 9.0
    mu: float = 1.0
    start: float = 0
    poisson: bool = False

    def model(self) -> Network:
        return Network(
            {"A": starting(self.start, self.poisson)},
            [Reaction("0 <-> 2 A", "gamma", reverse_rate="mu")],
            {"gamma": self.gamma, "mu": self.mu},
        )

    def origin(self) -> State:
        if self.poisson and self.start:
            raise NotImplementedError("the law in time needs a fixed start")
        return (int(self.start),)

    def chain(self, depth: float) -> Chain:
        def jumps(n: int) -> Iterator[tuple[State, arb]]:
            yield (n + 2,), arb(self.gamma)
            yield (n - 2,), arb(self.mu) * n * (n - 1)

        (start,) = self.origin()
        most = start + poisson_reach((self.gamma / self.mu) ** 0.5, depth / 1e4)
        return Chain([(n,) for n in range(start % 2, most, 2)], jumps)

    def kind(self, quantity: Quantity) -> Kind:
        return "closed form" if quantity == "stationary" else "ball solve"

    def stationary(self) -> Law:
        mean = (arb(self.gamma) / self.mu).sqrt()
        # The mean of (-1)^A: the start's is conserved, and the plain Poisson law's is replaced.
        kept = (-2 * arb(self.start)).exp() if self.poisson else arb((-1) ** int(self.start))
        plain = (-2 * mean).exp()
        factors = ((1 + kept) / (1 + plain), (1 - kept) / (1 - plain))

        def series(_: float, size: int) -> arb_poly:
            terms = poisson(mean, size).coeffs()
            return arb_poly([term * factors[n % 2] for n, term in enumerate(terms)])

        return expanded(series, (0.0,))


class PairEquilibriumCase(Case):
    """Pairs appear and annihilate: 0 <-> 2 A.

    The parity of the count never changes, so there are two closed classes. On each the stationary
    law is a Poisson law of mean sqrt(gamma / mu), and the start decides their weights. Its Poisson
    representation needs a negative mean, or a contour in the complex plane.
    """

    name = "pair-equilibrium"

    def questions(self) -> Iterator[Question]:
        yield PairEquilibrium().ask("even", "stationary")
        yield PairEquilibrium(start=3).ask("odd", "stationary", quick=False)
        mixed = PairEquilibrium(start=0.5, poisson=True)
        yield mixed.ask("both-classes", "stationary", quick=False)
        yield PairEquilibrium().ask("approach", times=(1 / 16, 0.25, 1), quick=False)
        yield PairEquilibrium(10_000).ask(
            "tails", "stationary", regime="hard", floor=1e-200, quick=False
        )
