"""A chain of species in which each sets the birth rate of the next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction

from ._balls import State
from ._chain import Chain, poisson_reach, simplex
from ._chain_process import ChainProcess


@dataclass(frozen=True)
class Cascade(ChainProcess):
    """Regulation rises from ``low`` to ``high`` at the count ``half``: smoothly, or in one step."""

    gamma: float = 2.0
    low: float = 0.5
    high: float = 4.0
    half: float = 2.0
    rho: float = 1.25
    threshold: bool = False
    stages: int = 2

    depth = 1e-25

    def model(self) -> Network:
        names = "XYZ"[: self.stages]
        response = "heaviside({0} - K)" if self.threshold else "{0}^2 / (K^2 + {0}^2)"
        reactions = [Reaction("0 -> X", "gamma"), Reaction("X -> 0", "mu")]
        for above, below in pairwise(names):
            regulated = f"low + (high - low) * {response.format(above)}"
            reactions += [
                Reaction(f"0 -> {below}", propensity=regulated),
                Reaction(f"{below} -> 0", "rho"),
            ]
        rates = {"gamma": self.gamma, "mu": 1, "rho": self.rho}
        regulation = {"low": self.low, "high": self.high, "K": self.half}
        return Network(dict.fromkeys(names, 0), reactions, rates | regulation)

    def origin(self) -> State:
        return (0,) * self.stages

    def likely(self) -> State:
        return (round(self.gamma),) + (round(self.low / self.rho),) * (self.stages - 1)

    def _regulated(self, count: int) -> arb:
        if self.threshold:
            return arb(self.high if count >= self.half else self.low)
        return self.high + (arb(self.low) - self.high) / (1 + (count / arb(self.half)) ** 2)

    def chain(self, depth: float) -> Chain:
        def jumps(*state: int) -> Iterator[tuple[State, arb]]:
            for stage, count in enumerate(state):
                before, after = state[:stage], state[stage + 1 :]
                birth = self._regulated(before[-1]) if stage else arb(self.gamma)
                yield (*before, count + 1, *after), birth
                yield (*before, count - 1, *after), arb(self.rho if stage else 1) * count

        downstream = (self.stages - 1) * max(self.low, self.high)
        most = poisson_reach(self.gamma + downstream / self.rho, depth)
        descent = min(1, self.rho) * most - self.gamma - downstream
        return Chain(simplex(self.stages, most), jumps, 1 / descent)


class CascadeCase(Case):
    """A species X, born and dying at constant rates, regulates the birth of a second, Y.

    The signalling cascade of Walczak, Mugler and Wiggins, with a Hill function or a sharp
    threshold as the regulation. X is Poisson; when it changes slowly, Y has a peak for each side
    of the threshold. One question adds a third stage.
    """

    name = "cascade"

    def questions(self) -> Iterator[Question]:
        yield Cascade().ask("hill-stationary", "stationary")
        sharp = Cascade(threshold=True)
        yield sharp.ask("threshold", times=(0.5, 2))
        yield Cascade().ask("hill", times=(0.5, 2), quick=False)
        yield sharp.ask("threshold-stationary", "stationary", quick=False)
        yield Cascade(6, 4, 40, 6, 4, threshold=True).ask(
            "two-peaks", "stationary", regime="hard", quick=False
        )
        yield Cascade(1, 0.25, 1.5, 1, 2, stages=3).ask("three-stages", times=(0.5, 1), quick=False)
