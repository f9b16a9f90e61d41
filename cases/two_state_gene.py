"""A gene that switches on and off, and its transcripts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb

from masterbench.arrays import Ints
from masterbench.case import Case, Question
from masterbench.model import Network, Reaction, Species
from masterbench.problem import Quantity

from ._balls import Law, State, by_ratios, listed
from ._chain import Chain, poisson_reach
from ._chain_process import ChainProcess
from ._process import Kind


@dataclass(frozen=True)
class TwoStateGene(ChainProcess):
    on: float = 0.5
    off: float = 0.75
    rho: float = 12.0
    mu: float = 1.0

    def model(self) -> Network:
        return Network(
            {"G": Species(0, max=1), "M": 0},
            [
                Reaction("0 <-> G", "k_on", reverse_rate="k_off"),
                Reaction("G -> G + M", "rho"),
                Reaction("M -> 0", "mu"),
            ],
            {"k_on": self.on, "k_off": self.off, "rho": self.rho, "mu": self.mu},
        )

    def origin(self) -> State:
        return (0, 0)

    def chain(self, depth: float) -> Chain:
        def jumps(gene: int, count: int) -> Iterator[tuple[State, arb]]:
            yield (1 - gene, count), arb(self.off if gene else self.on)
            yield (gene, count + 1), arb(self.rho) * gene
            yield (gene, count - 1), arb(self.mu) * count

        most = poisson_reach(self.rho / self.mu, depth)
        return Chain([(gene, n) for n in range(most + 1) for gene in (0, 1)], jumps)

    def kind(self, quantity: Quantity) -> Kind:
        return "closed form" if quantity == "stationary" else "ball solve"

    def stationary(self) -> Law:
        a, b, top = (arb(rate) / self.mu for rate in (self.on, self.off, self.rho))

        def window(size: int) -> tuple[Ints, list[list[arb]]]:
            silent = [p * b / (a + b) for p in _beta_poisson(a, b + 1, top, size)]
            active = [p * a / (a + b) for p in _beta_poisson(a + 1, b, top, size)]
            return np.array([(gene, n) for gene in (0, 1) for n in range(size)]), [silent + active]

        return listed(window)


def _beta_poisson(a: arb, b: arb, top: arb, size: int) -> list[arb]:
    """A Poisson law whose mean is ``top`` times a Beta(a, b) variable."""
    factors = by_ratios((-top).exp(), lambda n: top * (a + n) / ((a + b + n) * (n + 1)), size)
    # Kummer's function 1F1(b; c; top), by its recurrence downwards in c.
    falling = [top.hypgeom_1f1(b, a + b + n) for n in (size + 1, size)]
    for n in range(size, 0, -1):
        c = a + b + n
        falling.append(((c - 1 + top) * falling[-1] - top * (a + n) / c * falling[-2]) / (c - 1))
    return [factor * value for factor, value in zip(factors, falling[:1:-1], strict=True)]


class TwoStateGeneCase(Case):
    """A gene G switches on and off, and makes transcripts M while it is on.

    The stationary law of Peccoud and Ycart is a Poisson law mixed over a Beta variable. With slow
    switching it has two peaks, although every rate is linear; with short and rare activity the
    transcripts come in bursts.
    """

    name = "two-state-gene"

    def questions(self) -> Iterator[Question]:
        yield TwoStateGene().ask("stationary", "stationary")
        yield TwoStateGene().ask("induction", times=(0.5, 2), quick=False)
        yield TwoStateGene(2, 40, 200).ask("bursts", "stationary", regime="hard", quick=False)
        yield TwoStateGene(1 / 64, 1 / 32, 60).ask(
            "slow-switch-tails", "stationary", regime="hard", floor=1e-200, quick=False
        )
