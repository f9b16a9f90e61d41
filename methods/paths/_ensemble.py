"""Run an ensemble in blocks, on threads or on a cluster.

The blocks depend on the problem and the seed alone and are summed in order, so that the result
does not depend on where they ran.
"""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from masterbench.answer import Answer
from masterbench.claims import Claim, Unbiased
from masterbench.errors import SolveError
from masterbench.method import Feature, Method
from masterbench.numerics.streams import map_blocks
from masterbench.problem import Problem, Quantity
from masterbench.settings import Settings

from ._batch import NEVER, Batch, Engine, fault_of, new_batch, starts_of
from ._budget import ADVICE, Watchdog, require_room
from ._program import Program, translate
from ._tallies import MOST_VALUES, tally_for

_FIRST_SLICE, _LONGEST_SLICE = 2.0**19, 2.0**26
_WORK_OF_A_BLOCK = 1.5e7
_FEWEST_BLOCKS = 8
_VALUES_IN_A_BLOCK, _MOST_VALUES_IN_A_BLOCK = 2**17, 2**22
_PROBED = 16


class Sampler(Method):
    """A method that draws independent trajectories of a network."""

    family = "paths"
    quantities: ClassVar[tuple[Quantity, ...]] = (
        "distribution",
        "moments",
        "observable",
        "first-passage",
    )
    handles: ClassVar[tuple[Feature, ...]] = ("networks", "time-dependent rates", "events")
    limits: ClassVar[Mapping[str, str]] = {
        "explosion": "the process makes infinitely many jumps in a finite time, or seems to"
    }

    @abstractmethod
    def engine(self, problem: Problem, program: Program, settings: Settings) -> Engine: ...

    def claim(self, problem: Problem, settings: Settings) -> Claim:
        return Unbiased()

    def solve(self, problem: Problem, settings: Settings) -> Answer:
        ensemble = Ensemble(self, problem, settings)
        tally, work, jumps, done = ensemble.tally, 0.0, 0, 0
        with closing(ensemble.blocks()) as blocks:
            for block in blocks:
                tally.add(block.digest)
                work, jumps, done = work + block.work, jumps + block.jumps, done + block.count
                require_room(settings, work, done)
        return tally.answer(samples=done, details={"kernel": ensemble.engine.name, "steps": jumps})


class Block(NamedTuple):
    digest: Any
    count: int  # type: ignore[assignment]
    work: float
    jumps: int


class Ensemble:
    def __init__(self, sampler: Sampler, problem: Problem, settings: Settings) -> None:
        self._sampler, self._problem, self._settings = sampler, problem, settings
        passage = problem.quantity == "first-passage"
        self._times = np.array([NEVER] if passage else problem.times)
        self._values = len(self._times) * len(problem.network.names)
        if self._values > MOST_VALUES // 10:
            raise SolveError(
                f"{len(self._times):,} times of {len(problem.network.names):,} species are past "
                f"the limit of {MOST_VALUES // 10:,} counts for a trajectory; ask for fewer times",
                limit="states",
            )
        task = f"sampling {settings.samples:,} trajectories"
        settings.require_work(settings.samples * (40.0 + 3 * self._values), task, ADVICE)
        self.program = translate(problem.network, problem.target)
        self.engine = sampler.engine(problem, self.program, settings)
        self.tally = tally_for(problem, settings)
        self._starts = starts_of(problem.network)
        self._cancelled = threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy on another machine builds its own kernels."""
        return Ensemble, (self._sampler, self._problem, replace(self._settings, scheduler=None))

    def blocks(self) -> Generator[Block]:
        settings, size = self._settings, self._block_size()
        try:
            if settings.scheduler is None:
                yield from map_blocks(self.block, settings.samples, size, settings.workers)
            else:
                from masterbench.cluster import map_shards

                yield from map_shards(self.block, settings.samples, size, settings.scheduler)
        finally:
            self._cancelled.set()

    def block(self, first: int, count: int) -> Block:
        batch = self.batch(first, count)
        for _ in self.slices(batch, self.engine.workspace()):
            if self._cancelled.is_set():
                raise CancelledError
        work, jumps = batch.progress[0][["work", "jumps"]].item()
        return Block(self.tally.digest(batch.records, batch.arrivals), count, work, jumps)

    def batch(self, first: int, count: int) -> Batch:
        return new_batch(self._starts, self._times, self._settings.seed, first, count)

    def slices(self, batch: Batch, workspace: Any) -> Iterator[None]:
        """Advance the batch to its end, with a pause every few hundredths of a second."""
        progress, settings = batch.progress[0], self._settings
        watchdog = Watchdog(settings, self._times[-1], self.engine.width, progress["first"] == 0)
        first_slice = min(_FIRST_SLICE, settings.max_work * 1e-4)
        while True:
            progress["limit"] = progress["work"] + min(
                max(progress["work"], first_slice, 100.0), _LONGEST_SLICE
            )
            self.engine.advance(self.program, batch, workspace)
            if progress["fault"]:
                raise fault_of(self._problem, self.program, batch)
            yield
            if progress["oldest"] == len(batch.records):
                return
            watchdog.check(progress)

    def _block_size(self) -> int:
        """Enough trajectories to hide the cost of a call, and few enough to share out."""
        samples, width = self._settings.samples, self.engine.width
        room = _VALUES_IN_A_BLOCK // self._values
        room = max(room, min(_PROBED, _MOST_VALUES_IN_A_BLOCK // self._values), 1)
        if samples <= width:
            return min(samples, room)
        probe = self.batch(0, min(samples, room, _PROBED))
        probe.progress["limit"] = _FIRST_SLICE
        self.engine.advance(self.program, probe, self.engine.workspace())
        work, done = probe.progress[0][["work", "oldest"]].item()
        size = _WORK_OF_A_BLOCK / work * max(done, width / 2)
        if done < len(probe.records):
            size = min(size, samples / _FEWEST_BLOCKS)
        return min(room, width * max(1, round(size / width)))
