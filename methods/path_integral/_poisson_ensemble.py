"""Batches of weighted Poisson means, drawn from a network's start and its Ito equation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import gammaln, xlogy

from masterbench.arrays import Complexes, Floats
from masterbench.errors import SolveError
from masterbench.jit import kernel
from masterbench.model import Network
from masterbench.numerics.budget import Budget
from masterbench.numerics.invariants import fixed_counts
from masterbench.numerics.streams import Stream, map_blocks, new_stream, uniform
from masterbench.problem import Problem
from masterbench.settings import Settings

from ._action import reaction_order, vertices
from ._poisson_paths import follow, workspace
from ._poisson_sde import NOISE, sde_of
from ._poisson_steps import LANES, TILTED_LANES, WIDTH

T = TypeVar("T")

# Standard errors come from the spread between batches, so there must be enough of them.
FEWEST_BATCHES = 64
MOST_BATCHES = 256
_GROUPS_AT_ONCE = 16
_MOST_RECORDS = 500_000
# The bias of a step goes with the square of the pace, so this keeps it below the sampling noise.
_PACE_OF_ONE_SAMPLE = 1.2


class Paths(NamedTuple):
    """``fields[time, species, path]``, ``log_weights[time, path]``, and when each ran away."""

    fields: Complexes
    log_weights: Complexes
    runaways: Floats


class Ensemble:
    """Draws the paths, and counts the work. A constant species keeps the field 0."""

    def __init__(self, problem: Problem, settings: Settings, gauge: float) -> None:
        self._network, self._settings, self._gauge = problem.network, settings, gauge
        self._times, self._size = np.array(problem.times), len(problem.network.names)
        if len(self._times) * self._size > _MOST_RECORDS:
            raise SolveError(
                f"{self._size:,} species at {len(self._times):,} times are past the limit of "
                f"{_MOST_RECORDS:,} records a path; ask for fewer times",
                limit="states",
            )
        self.sde = sde = sde_of(problem.network, problem.times[-1], settings)
        self.pace = _PACE_OF_ONE_SAMPLE * max(settings.samples, FEWEST_BATCHES * LANES) ** -0.25
        self._counts = problem.network.start.fixed.copy()
        self._counts[list(fixed_counts(problem.network))] = 0
        self.starts_sharp = bool(self._counts.any() or problem.network.start.tables)
        drift_terms = sde.terms.rows[self._size]
        noise_terms = sde.terms.rows[-1] - sde.terms.rows[NOISE * self._size]
        self._step_work = 1e3 * self._size + 2e3 * len(sde.pairs) + 400 * drift_terms
        self._step_work += 100 * noise_terms + 400
        self.budget = Budget(settings, "sampling the paths", "lower --samples")
        self._tilted = problem.quantity == "distribution" and _makes_pairs(problem.network)
        if self._tilted:
            self._gauge = 0.0

    def sums(self, paths: int, summed: Callable[[Paths], tuple[T, float]]) -> list[list[T]]:
        """For each batch, ``summed`` of each of its runs of paths, which also gives its work."""
        groups = max(FEWEST_BATCHES, -(-paths // LANES))
        each = -(-groups // MOST_BATCHES)
        batches = -(-groups // each)
        at_once = max(1, min(_GROUPS_AT_ONCE, _MOST_RECORDS // (len(self._times) * self._size)))
        runs = -(-each // at_once)
        # A group that takes far more than its share shows that the whole is out of reach.
        most_steps = int(min(20 * self.budget.left / groups / self._step_work, 2.0**60))
        self.budget.expect(groups * self._step_work * (len(self._times) - (self._times[0] == 0)))

        def task(number: int, _: int) -> tuple[T, float]:
            batch, first = number // runs, number % runs * at_once
            indices = range(batch * each + first, batch * each + min(first + at_once, each))
            drawn, steps = self._draw(indices, most_steps)
            result, work = summed(drawn)
            return result, work + steps * self._step_work + 3e4 * len(indices)

        results, before = [], self.budget.spent
        for result, work in map_blocks(task, batches * runs, 1, self._settings.workers):
            results.append(result)
            done, left = len(results), batches * runs - len(results)
            self.budget.spend(work, (self.budget.spent + work - before) * left / (done + 2))
        self.paths = batches * each * LANES
        return [results[first : first + runs] for first in range(0, len(results), runs)]

    def _draw(self, groups: range, most_steps: int) -> tuple[Paths, int]:
        record = np.empty((len(groups), len(self._times), self._size + 1, WIDTH))
        runaways, steps = np.full((len(groups), LANES), np.inf), 0
        for row, group in enumerate(groups):
            stream = new_stream(np.uint64(self._settings.seed), group)
            state, space = self._start(stream), workspace(self.sde, self._size)
            how = (self.sde, self._times, self.pace, self._gauge, self._tilted)
            at_start = state[-1, :LANES].copy()
            taken = follow(*how, stream, state, space, record[row], runaways[row], most_steps)
            if taken > most_steps:
                self.budget.expect(20 * self._settings.max_work)
            steps += taken
            if self._tilted:
                # Each lane counts as a draw from the mixture of plain and tilted paths.
                logs, share = record[row, :, -1, :LANES], TILTED_LANES / LANES
                logs[:] = at_start - np.logaddexp(np.log1p(-share), np.log(share) + at_start - logs)
        values = record[..., :LANES] + 1j * record[..., LANES:]
        values = values.transpose(1, 2, 0, 3).reshape(len(self._times), self._size + 1, -1)
        return Paths(values[:, :-1], values[:, -1], runaways.ravel()), steps

    def _start(self, stream: Stream) -> Floats:
        """A count n is Cauchy's integral of n! exp(x) / x^n times Poisson(x), here on |x| = n."""
        start, state = self._network.start, np.zeros((self._size + 1, WIDTH))
        state[:-1, :LANES] = start.poisson[:, None]
        if not self.starts_sharp:
            return state
        counts = np.repeat(self._counts[:, None], LANES, axis=1)
        for indices, states, probabilities in start.tables:
            rows = np.searchsorted(np.cumsum(probabilities)[:-1], _uniforms(stream, LANES))
            counts[list(indices)] = states[rows].T
        for i in np.flatnonzero(counts.any(axis=1)):
            n, turn = counts[i], np.arange(LANES) + _uniforms(stream, LANES)
            angle = 2 * math.pi * (turn[np.argsort(_uniforms(stream, LANES))] / LANES - 0.5)
            state[i] = np.r_[n * np.cos(angle), n * np.sin(angle)]
            peak = np.where(
                n < 10**6, gammaln(n + 1) + n - xlogy(n, n), np.log(2 * math.pi * n + 1) / 2
            )
            state[-1] += np.r_[peak - 2 * n * np.sin(angle / 2) ** 2, n * (np.sin(angle) - angle)]
        return state


def _makes_pairs(network: Network) -> bool:
    """Whether pairs enter a first-order network, and make all the noise within a species."""
    own = [f for legs, f in vertices(network).items() if len(legs) == 1 and legs[0][1] == 2]
    steady = not any(summand.powers for polynomial in own for summand in polynomial)
    return bool(own) and steady and reaction_order(network) <= 1


@kernel
def _uniforms(stream: Stream, count: int) -> Floats:
    drawn = np.empty(count)
    for k in range(count):
        drawn[k] = uniform(stream)
    return drawn
