"""2 A <-> B, and the slow decay of the dimer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction
from masterbench.problem import Quantity

from ._balls import Law, State, by_ratios, total
from ._chain import Chain
from ._chain_process import ChainProcess
from ._process import Kind, on_ladder


@dataclass(frozen=True)
class Dimerisation(ChainProcess):
    bind: float = 1.0
    split: float = 20.0
    decay: float = 0.25
    start: int = 16

    def model(self) -> Network:
        decay = [Reaction("B -> 0", "decay")] if self.decay else []
        return Network(
            {"A": self.start, "B": 0},
            [Reaction("2 A <-> B", "bind", reverse_rate="split"), *decay],
            {"bind": self.bind, "split": self.split} | ({"decay": self.decay} if decay else {}),
        )

    def origin(self) -> State:
        return (self.start, 0)

    def chain(self, depth: float) -> Chain:
        def jumps(a: int, b: int) -> Iterator[tuple[State, arb]]:
            yield (a - 2, b + 1), arb(self.bind) * a * (a - 1)
            yield (a + 2, b - 1), arb(self.split) * b
            yield (a, b - 1), arb(self.decay) * b

        masses = range(self.start, -1, -2)
        return Chain([(mass - 2 * b, b) for mass in masses for b in range(mass // 2 + 1)], jumps)

    def kind(self, quantity: Quantity) -> Kind:
        return "closed form" if quantity == "stationary" else "ball solve"

    def stationary(self) -> Law:
        """Without decay, by detailed balance."""
        if self.decay:
            raise NotImplementedError("with decay, no dimer is left in the end")
        states = [(self.start - 2 * b, b) for b in range(self.start // 2 + 1)]

        def ratio(b: int) -> arb:
            free = self.start - 2 * b
            return arb(self.bind) * free * (free - 1) / self.split / (b + 1)

        weights = by_ratios(arb(1), ratio, len(states))
        mass = total(weights)
        return Law(np.array(states), [[weight / mass for weight in weights]])


class DimerisationCase(Case):
    """Monomers pair and part quickly while the dimers decay slowly: 2 A <-> B, B -> 0.

    Nearly every jump undoes an earlier one, so samplers and explicit integrators pay for the fast
    reactions to follow the slow one. In the hard regime their rates are five decades apart.
    Without decay A + 2 B is conserved, and the stationary law depends on the start.
    """

    name = "dimerisation"

    def questions(self) -> Iterator[Question]:
        yield Dimerisation().ask("fast-exchange", times=(1 / 32, 0.5, 2))
        yield on_ladder(
            "moments-sizes",
            lambda n: Dimerisation(1 / n, 1, 0.5, n),
            (8, 16, 32, 64),
            "moments",
            (0.5, 1),
        )
        yield Dimerisation(decay=0, start=40).ask("equilibrium", "stationary", quick=False)
        yield Dimerisation(1000, 20_000, start=24).ask(
            "stiff", times=(0.25, 2, 16), regime="hard", quick=False
        )
        yield Dimerisation(0.01, 1, 0, 2001).ask(
            "equilibrium-tails", "stationary", regime="hard", floor=1e-200, quick=False
        )
