"""Sum up trajectories as they come, so that memory does not grow with their number."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from masterbench.answer import Answer, Distribution, Expectation, FirstPassage, Moments
from masterbench.arrays import Floats, Ints
from masterbench.errors import SolveError
from masterbench.jit import kernel
from masterbench.model.evaluation import evaluate
from masterbench.model.expression import Expr, names_in
from masterbench.problem import Problem
from masterbench.settings import Settings

from ._counter import StateCounter

MOST_VALUES = 250_000_000


class Tally(ABC):
    """``digest`` shrinks a block of trajectories, on any thread. ``add`` takes digests in order."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings

    @abstractmethod
    def digest(self, records: Ints, arrivals: Floats) -> Any:
        """``records`` has the counts by trajectory, time and species."""

    @abstractmethod
    def add(self, digest: Any) -> None: ...

    @abstractmethod
    def answer(self, **shared: Any) -> Answer: ...


def tally_for(problem: Problem, settings: Settings) -> Tally:
    kinds = {"distribution": _Histogram, "first-passage": _Arrivals}
    return kinds.get(problem.quantity, _Averages)(problem, settings)


@lru_cache(maxsize=2)
def _labels(trajectories: int, times: int) -> tuple[Ints, Ints]:
    """The number of the time, and a weight of 1, for each record of a block."""
    return np.tile(np.arange(times), trajectories), np.ones(trajectories * times, np.int64)


@kernel
def _count_directly(counts: Ints, least: int, most: int) -> Ints:
    """One species in a narrow range needs no hashing, which short trajectories would feel."""
    table = np.zeros((counts.shape[1], most - least + 1), np.int64)
    for time in range(counts.shape[1]):
        for trajectory in range(len(counts)):
            table[time, np.uint64(counts[trajectory, time] - least)] += 1
    return table


class _Histogram(Tally):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._width = len(problem.network.names)
        self._states, self._cells = StateCounter(self._width), StateCounter(1)

    def digest(self, records: Ints, arrivals: Floats) -> tuple[Ints, Ints, Ints]:
        if self._width == 1:
            least, most = int(records.min()), int(records.max())
            if most - least < len(records):
                table = _count_directly(records.reshape(records.shape[:2]), least, most)
                times, places = np.nonzero(table)
                return (least + places)[:, None].copy(), times.copy(), table[times, places]
        counter, (times, ones) = StateCounter(self._width), _labels(*records.shape[:2])
        counter.add(records.reshape(-1, self._width), times, ones)
        return counter.contents()

    def add(self, digest: tuple[Ints, Ints, Ints]) -> None:
        states, times, weights = digest
        positions = self._states.add(states, np.zeros_like(times), weights, locate=True)
        self._cells.add(positions.reshape(-1, 1), times, weights)
        room = MOST_VALUES // (self._width + len(self.problem.times))
        if self._states.size > min(room, self.settings.max_states):
            advice = "raise --max-states" if room > self.settings.max_states else "use fewer times"
            raise SolveError(
                f"the samples fall on more than {min(room, self.settings.max_states):,} distinct "
                f"states; ask for --quantity moments, draw fewer samples, or {advice}",
                limit="states",
            )

    def answer(self, **shared: Any) -> Answer:
        states, (positions, times, weights) = self._states.contents()[0], self._cells.contents()
        order = np.lexsort(states.T[::-1])
        probabilities = np.zeros((len(self.problem.times), len(states)))
        probabilities[times, np.argsort(order)[positions[:, 0]]] = weights / self.settings.samples
        return Distribution(states[order], probabilities, **shared)


class _PowerSums(NamedTuple):
    """For each column, the sums of the powers 0 to 4 of its values less one of them.

    So a small spread about a 64-bit count keeps all its digits.
    """

    origin: Any
    sums: Floats

    @classmethod
    def of(cls, values: Any) -> _PowerSums:
        return cls(values[0].copy(), _power_sums(np.ascontiguousarray(values)))

    def about(self, shift: Floats) -> Floats:
        """The sums, with ``shift`` added to every value."""
        sums = self.sums.copy()
        for lowest in range(1, 5):
            sums[lowest:] += shift * sums[lowest - 1 : -1]
        return sums

    def plus(self, other: _PowerSums) -> _PowerSums:
        shift = _difference(other.origin, self.origin)
        return _PowerSums(self.origin, self.sums + other.about(shift))

    def statistics(self) -> list[Floats]:
        """The mean, the unbiased variance, and their standard errors."""
        count, offset = self.sums[0], self.sums[1] / self.sums[0]
        central = self.about(-offset)
        variance = np.maximum(central[2], 0.0) / (count - 1)
        spread = np.maximum(central[4] / count - variance**2 * (count - 3) / (count - 1), 0.0)
        return [self.origin + offset, variance, np.sqrt(variance / count), np.sqrt(spread / count)]


def _difference(a: Any, b: Any) -> Floats:
    return np.asarray(a - b, dtype=np.float64)


@kernel
def _power_sums(values: Any) -> Floats:
    sums = np.zeros((5, values.shape[1]))
    for row in range(len(values)):
        for column in range(values.shape[1]):
            deviation, power = float(values[row, column] - values[0, column]), 1.0
            for order in range(5):
                sums[order, column] += power
                power *= deviation
    return sums


class _Averages(Tally):
    _parts: list[_PowerSums] | None = None

    @np.errstate(all="ignore")
    def digest(self, records: Ints, arrivals: Floats) -> list[_PowerSums]:
        network, observable = self.problem.network, self.problem.observable

        def values(formula: Expr) -> Floats:
            counts = {name: records[:, :, network.index[name]] for name in names_in(formula)}
            value = evaluate(formula, counts, np.array(self.problem.times))
            return np.broadcast_to(value, records.shape[:2])

        formulas = network.rules.values() if observable is None else [observable]
        parts: list[Any] = [records] if observable is None else []
        if formulas:
            parts.append(np.stack([values(formula) for formula in formulas], axis=2))
        return [_PowerSums.of(part.reshape(len(records), -1)) for part in parts]

    @np.errstate(all="ignore")
    def add(self, digest: list[_PowerSums]) -> None:
        self._parts = list(map(_PowerSums.plus, self._parts, digest)) if self._parts else digest

    @np.errstate(all="ignore")
    def answer(self, **shared: Any) -> Answer:
        shape = (4, len(self.problem.times), -1)
        parts = [np.reshape(part.statistics(), shape) for part in self._parts or ()]
        mean, variance, mean_error, variance_error = np.concatenate(parts, axis=2)
        if not np.isfinite(mean).all():
            doubt = "a formula is infinite or undefined in some samples, so it has no mean"
            shared["warnings"] = (*shared.get("warnings", ()), doubt)
        if self.problem.observable is not None:
            return Expectation(mean[:, 0], mean_error[:, 0], **shared)
        return Moments(mean, variance, mean_error, variance_error, **shared)


class _Arrivals(Tally):
    _times: _PowerSums | None = None
    _arrived: Any = 0

    def digest(self, records: Ints, arrivals: Floats) -> tuple[_PowerSums | None, Ints]:
        finite = np.sort(arrivals[arrivals < math.inf])
        by_then = np.searchsorted(finite, [*self.problem.times, math.inf], side="right")
        return _PowerSums.of(finite[:, None]) if len(finite) else None, by_then

    @np.errstate(all="ignore")
    def add(self, digest: tuple[_PowerSums | None, Ints]) -> None:
        times, by_then = digest
        self._times = self._times.plus(times) if self._times and times else self._times or times
        self._arrived = self._arrived + by_then

    @np.errstate(all="ignore")
    def answer(self, **shared: Any) -> Answer:
        *cdf, reached = self._arrived / self.settings.samples
        shared |= {"cdf": np.array(cdf) if cdf else None, "reach_probability": float(reached)}
        if reached < 1 or self._times is None:
            missed = self.settings.samples - self._arrived[-1]
            doubt = f"{missed:,} trajectories never reach the target, so the mean time is infinite"
            shared["warnings"] = (*shared.get("warnings", ()), doubt)
            return FirstPassage(math.inf, **shared)
        mean, variance, mean_error, _ = (float(value[0]) for value in self._times.statistics())
        return FirstPassage(mean, variance, mean_error=mean_error, **shared)
