"""A model within a box, as a finite Markov chain, for the questions that have no end time."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from masterbench.arrays import Bools, Floats, Ints
from masterbench.model.generator import Generator
from masterbench.model.state_space import FIRST_FACE, NO_JUMP, StateSpace
from masterbench.problem import Problem
from masterbench.settings import Settings

from ._box import Box
from ._drift import Outlook, outlook
from ._elimination import Factors
from ._ordering import Pattern

TIME_DEPENDENT = (
    "the rates depend on time, so the process has no fixed long-run behaviour to solve for"
)
TELLING = 20_000  # states, past which a box that still leaks is taken to show a trend
_WIDE_COST = 3


class Chain:
    """``classes`` numbers the closed classes, and is -1 at the states that are left for good.

    Jumps out of the box do not count against being closed, but for a state on its own.
    """

    def __init__(self, space: StateSpace, start: Floats, settings: Settings) -> None:
        self.space, self.start, self.settings = space, start, settings
        self.rates = Generator(space).rates()
        self.inner: Bools = space.targets >= 0
        self.outer: Bools = space.targets <= FIRST_FACE
        sources, ends = np.nonzero(self.inner)[1], space.targets[self.inner]
        graph = scipy.sparse.csr_array((np.ones(len(ends)), (sources, ends)), (len(space),) * 2)
        count, labels = connected_components(graph, connection="strong")
        closed = np.ones(count, dtype=np.bool_)
        closed[labels[sources[labels[sources] != labels[ends]]]] = False
        self.dead_ends: Bools = np.asarray(self.outer.any(axis=0) & ~self.inner.any(axis=0))
        closed[labels[self.dead_ends]] = False
        self.classes: Ints = np.where(closed, np.cumsum(closed) - 1, -1)[labels]

    @cached_property
    def absorbing(self) -> Bools:
        """The target, or without one the states in which nothing can fire."""
        if self.space.stop is not None:
            return self.space.stopped
        return np.asarray((self.space.targets == NO_JUMP).all(axis=0))

    def into(self, states: Bools) -> Bools:
        """Which jumps end in ``states``."""
        return self.inner & states[np.maximum(self.space.targets, 0)]

    def rate_of(self, jumps: Bools) -> Floats:
        return np.asarray(np.where(jumps, self.rates, 0.0).sum(axis=0))

    def eliminate(self, among: Bools, escaping: Bools) -> Elimination:
        """Mass is lost as it leaves ``among``, but leaves the box only from ``escaping`` states."""
        loss = self.rate_of(self.into(~among) | (self.outer & escaping))
        return Elimination(self, among, loss[among])


class Elimination:
    """The factors of minus the generator on a part of a chain, less ``shift`` times the unit."""

    def __init__(self, chain: Chain, among: Bools, loss: Floats) -> None:
        self._chain, self._among, self._loss, self._spent = chain, among, loss, 0.0
        self._pattern = Pattern(chain.space.restricted(among), chain.settings.max_states)
        self.shift_to(0.0)

    def shift_to(self, shift: float) -> None:
        self._spend(self._pattern.operations if self._pattern.fits else 0.0)
        rates = self._chain.rates[:, self._among]
        self._factors = Factors(self._pattern, rates, self._loss - shift, wide=True)

    def stays(self, sources: np.ndarray) -> np.ndarray:
        """The time spent in each state. Both vectors are wide, and span the whole chain."""
        self._spend(2 * self._pattern.entries + 30 * len(sources))
        times = np.zeros(len(sources), dtype=np.complex128)
        times[self._among] = self._factors.forward(sources[self._among])
        return times

    def _spend(self, operations: float) -> None:
        self._spent += _WIDE_COST * operations
        task = f"eliminating {len(self._loss):,} states"
        self._chain.settings.require_work(self._spent, task, "use ssa")


class Search:
    """A box for a question without an end, which looks out for modes far from the start."""

    def __init__(self, problem: Problem, settings: Settings, telling: int = TELLING) -> None:
        network = self._network = problem.network
        self._telling = telling
        # A rare start can still outweigh the rest, if it lives long enough.
        cut = 1e-300 if np.count_nonzero(network.start.poisson) < 2 else settings.tol * 1e-8
        starts, self._weights, _ = network.start.tabulate(cut, settings.max_states)
        self.box = Box(network, starts, settings, stop=problem.target)
        self._settings, self._looked = settings, np.zeros(2 * len(network.names), dtype=np.bool_)
        self._outlook = Outlook(network.start.mean[None], confined=True, runs_off=False)

    def chain(self) -> Chain:
        return Chain(self.box.space, self.box.spread(self._weights), self._settings)

    @property
    def outlook(self) -> Outlook:
        if (self.box.open_faces & ~self._looked).any():
            self._looked |= self.box.open_faces
            self._outlook = outlook(self._network, self._looked)
        return self._outlook

    @property
    def large(self) -> bool:
        """Whether the box is large enough to tell a trend from the way to a distant mode."""
        species = np.count_nonzero(self.box.open_faces.reshape(-1, 2).any(axis=1))
        return len(self.box.space) >= self._telling * (5 if species == 1 else 1)

    def reach_far_modes(self) -> bool:
        """Take in every place at which the rate equations rest; whether the box had to grow."""
        rests, stop = self.outlook.rests, self.box.space.stop
        if stop is not None:
            rests = rests[self._network.evaluate(stop, np.round(rests)) == 0]
        return len(rests) > 0 and self.box.cover(rests.min(axis=0), rests.max(axis=0))

    def fastest_grower(self, by_face: Floats) -> str:
        return self._network.names[int(np.argmax(by_face)) // 2]


def vanishes(history: list[float]) -> bool:
    """Whether the last values fall by one steady factor, as a power of the box's width does."""
    if len(history) < 4 or min(history[-4:]) <= 0:
        return False
    ratios = np.divide(history[-3:], history[-4:-1])
    return bool(ratios.max() < 0.85 and np.ptp(ratios) < 0.02)
