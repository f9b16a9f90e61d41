"""One exact trajectory at a time, for any network: what ``ssa`` and ``next-reaction`` share.

A schedule proposes jumps at the upper bounds of the propensities. Each proposal is accepted with
the chance propensity / bound (thinning), which is 1 where the bound is tight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from masterbench.arrays import Ints
from masterbench.jit import kernel

from ._batch import BAD_PROPENSITY, Batch, fail, inlined, part, record_before, start_next
from ._bounds import Bounds, accepts, begin_bounds, new_bounds, open_window, set_count, upper_bound
from ._interpreter import evaluate
from ._program import Program, Records, fields
from ._resets import WATCH, begin_watches, next_turn, settle

BEGINNING = -1  # a cause in the journal, where a channel has its number and the event e is -2 - e

_ENTRY = fields(longs="trajectory cause", floats="time")
_MOST_ENTRIES_IN_A_STEP = 4
_WORK_OF_A_STEP = 40


class Journal(NamedTuple):
    """Every jump, with the counts after it. A kernel pauses when ``size[0]`` nears the end."""

    entries: Records
    counts: Ints
    size: Ints


class Walk(NamedTuple):
    schedule: Any
    bounds: Bounds
    watches: Records
    journal: Journal


def new_walk(program: Program, schedule: Any, *, boxed: bool, journal: int = 0) -> Walk:
    counts = np.empty((journal, len(program.species)), np.int64)
    return Walk(
        schedule,
        new_bounds(program, boxed=boxed),
        np.zeros(len(program.triggers), WATCH),
        Journal(np.zeros(journal, _ENTRY), counts, np.zeros(1, np.int64)),
    )


def walker(
    clear: Callable[..., None],
    set_rate: Callable[..., None],
    next_wait: Callable[..., float],
    take: Callable[..., tuple[int, float]],
    let_pass: Callable[..., None],
) -> Callable[[Program, Batch, Walk], None]:
    """The kernel for a kind of schedule, from the kernels that work it.

    ``next_wait`` is the time to the next proposal, or NaN if the rates overflow. Then either
    ``take`` gives its channel and a level drawn below that channel's rate, or ``let_pass`` lets
    a shorter time go by.
    """

    @kernel(_nrt=False)
    def advance(program: Program, batch: Batch, walk: Walk) -> None:
        schedule, bounds, watches, journal = walk
        progress, status, room = batch.progress[0], bounds.status[0], len(journal.entries)
        timed_triggers = False
        for trigger in program.triggers:
            timed_triggers |= trigger.timed
        while progress.work < progress.limit and not progress.fault:
            if room and journal.size[0] + _MOST_ENTRIES_IN_A_STEP > room:
                return
            if progress.oldest == progress.started:
                if progress.started == len(batch.records):
                    return
                _begin(program, batch, bounds, watches, journal)
                clear(schedule, batch.stream)
                continue
            if progress.time >= status.window_end:
                open_window(program, batch, bounds)
            for span in range(status.stale):
                for reader in range(bounds.stale[span].first, bounds.stale[span].stop):
                    number = program.readers[reader]
                    set_rate(schedule, number, upper_bound(program, batch, bounds, number))
            status.stale = 0
            progress.work += _WORK_OF_A_STEP
            then = progress.time + next_wait(schedule, batch.stream)
            if progress.fault or math.isnan(then):
                fail(progress, BAD_PROPENSITY, -1, then)
                return
            barrier = status.window_end
            if timed_triggers:
                until = min(then, barrier, batch.times[-1])
                barrier = min(barrier, next_turn(program, batch, bounds, watches, until))
            if record_before(batch, min(then, barrier)):
                progress.oldest += 1
            elif then >= barrier:
                let_pass(schedule, barrier - progress.time)
                progress.time = barrier
                if timed_triggers:
                    _look_around(program, batch, bounds, watches, journal)
            else:
                progress.time = then
                number, level = take(schedule, batch.stream)
                if accepts(program, batch, bounds, number, level):
                    channel = program.channels[number]
                    for position in range(channel.first, channel.stop):
                        index, step = program.jumps[position].species, program.jumps[position].step
                        set_count(program, batch, bounds, index, batch.counts[index] + step)
                    progress.jumps += 1
                    _note(batch, journal, channel.number)
                    if channel.watched:
                        _look_around(program, batch, bounds, watches, journal)

    return advance


@part
def _begin(
    program: Program, batch: Batch, bounds: Bounds, watches: Records, journal: Journal
) -> None:
    start_next(batch)
    batch.progress[0].time, batch.progress[0].row = 0.0, 0
    begin_bounds(program, batch, bounds)
    begin_watches(program, watches)
    _note(batch, journal, BEGINNING)
    _look_around(program, batch, bounds, watches, journal)


@inlined
def _look_around(
    program: Program, batch: Batch, bounds: Bounds, watches: Records, journal: Journal
) -> None:
    """Run the events that are due, and end the trajectory if it has reached the target."""
    progress = batch.progress[0]
    last = settle(program, batch, bounds, watches) if len(watches) else -1
    if last >= 0:
        _note(batch, journal, -2 - last)
    if len(program.target) and evaluate(program.code, program.target[0], bounds.now) != 0.0:
        batch.arrivals[progress.oldest] = progress.time
        progress.oldest += 1


@inlined
def _note(batch: Batch, journal: Journal, cause: int) -> None:
    if len(journal.entries):
        progress, row = batch.progress[0], journal.size[0]
        entry = journal.entries[row]
        entry.trajectory, entry.cause, entry.time = progress.oldest, cause, progress.time
        for index in range(len(batch.counts)):
            journal.counts[row, index] = batch.counts[index]
        journal.size[0] += 1
