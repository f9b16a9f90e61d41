"""A finite piece of a Markov chain, in balls, for the cases that have no closed form.

A case states its jumps anew here and never reads them from its ``Network``, so that a test can
hold the one against the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import arb

from masterbench.arrays import Ints

from ._balls import State, total

Jumps = Callable[..., Iterable[tuple[State, arb]]]


class Rates(NamedTuple):
    """For each kept state: its rates to the others, to the target, and out of the piece."""

    inner: list[dict[int, arb]]
    absorbed: list[arb]
    leaked: list[arb]

    def leaving(self) -> list[arb]:
        return [total([*row.values(), a, b]) for row, a, b in zip(*self, strict=True)]


@dataclass(frozen=True)
class Chain:
    """``jumps(*state)`` gives each next state with its rate. List neighbours near each other.

    ``return_time`` bounds the mean time to come back to ``states`` after a jump out of them. For
    first passages and quasi-stationary laws it must hold from every state outside.
    """

    states: Sequence[State]
    jumps: Jumps
    return_time: float = 0.0

    def table(self) -> Ints:
        return np.array(self.states, dtype=np.int64)

    def without(self, target: Callable[..., bool]) -> Chain:
        kept = [state for state in self.states if not target(*state)]
        return Chain(kept, self.jumps, self.return_time)

    def rates(self, target: Callable[..., bool] = lambda *_: False) -> Rates:
        index = {state: number for number, state in enumerate(self.states)}
        rates = Rates([{} for _ in index], [arb(0)] * len(index), [arb(0)] * len(index))
        for number, state in enumerate(self.states):
            row = rates.inner[number]
            for after, rate in self.jumps(*state):
                if rate.is_zero():
                    continue
                if after in index:
                    row[index[after]] = row.get(index[after], 0) + rate
                else:
                    (rates.absorbed if target(*after) else rates.leaked)[number] += rate
        return rates

    def unit(self, state: State) -> list[arb]:
        """The law of a fixed start."""
        vector = [arb(0)] * len(self.states)
        vector[self.states.index(state)] = arb(1)
        return vector


def counts_to(most: int) -> list[State]:
    return [(n,) for n in range(most + 1)]


def simplex(species: int, most: int) -> list[State]:
    """The counts that sum to at most ``most``, in the order of their sums."""
    states: list[State] = [()]
    for _ in range(species):
        states = [(*state, n) for state in states for n in range(most - sum(state) + 1)]
    return sorted(states, key=sum)


def poisson_reach(mean: float, depth: float) -> int:
    """The count at which a Poisson law has fallen to ``depth``: a first guess at a truncation."""
    count = math.ceil(2 * mean)
    while count * math.log(mean) - mean - math.lgamma(count + 1) > math.log(depth):
        count += 1
    return count
