"""Green's function of a ``Chain``: the mean time spent in each state before the chain ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from flint import arb

from ._balls import largest, total
from ._chain import Chain


class Green:
    """Sparse LU factors of the chain, which ends at the ``target`` or when it leaks out."""

    def __init__(self, chain: Chain, target: Callable[..., bool]) -> None:
        self.chain = chain.without(target)
        self.rates = self.chain.rates(target)
        self._pivots: list[arb] = []
        self._upper: list[list[tuple[int, arb]]] = []
        self._lower: list[list[tuple[int, arb]]] = []
        ends: list[arb] = []
        for number, (given, absorbed, leaked) in enumerate(zip(*self.rates, strict=True)):
            row, end, lower = dict(given), absorbed + leaked, []
            for earlier in range(min(row, default=number), number):
                if (rate := row.pop(earlier, None)) is not None:
                    lower.append((earlier, rate))
                    end += rate * ends[earlier]
                    for later, chance in self._upper[earlier]:
                        row[later] = row[later] + rate * chance if later in row else rate * chance
            # The pivot as a sum of rates has no cancellation, which would widen the balls.
            row.pop(number, None)
            pivot = total([end, *row.values()])
            self._pivots.append(pivot)
            self._lower.append(lower)
            self._upper.append([(later, rate / pivot) for later, rate in row.items()])
            ends.append(end / pivot)

    def gathered(self, reward: Sequence[arb]) -> list[arb]:
        """From each start, the mean of the ``reward`` integrated over time."""
        values: list[arb] = []
        for value, lower, pivot in zip(reward, self._lower, self._pivots, strict=True):
            values.append(sum((rate * values[n] for n, rate in lower), value) / pivot)
        for number in reversed(range(len(values))):
            for later, chance in self._upper[number]:
                values[number] += chance * values[later]
        return values

    def occupied(self, start: Sequence[arb]) -> list[arb]:
        """From the law ``start``, the mean time in each state."""
        values = list(start)
        for number, upper in enumerate(self._upper):
            for later, chance in upper:
                values[later] += chance * values[number]
        for number in reversed(range(len(values))):
            values[number] /= self._pivots[number]
            for earlier, rate in self._lower[number]:
                values[earlier] += rate * values[number]
        return values

    @cached_property
    def lifetimes(self) -> list[arb]:
        return self.gathered([arb(1)] * len(self._pivots))

    @cached_property
    def escapes(self) -> list[arb]:
        """From each start, the chance to leak out before the target is reached."""
        return self.gathered(self.rates.leaked)

    @cached_property
    def longest(self) -> arb:
        """A bound on the mean time to the target from any state, with no truncation."""
        spell = largest(self.lifetimes) + self.chain.return_time
        return (spell / (1 - largest(self.escapes))).abs_upper()
