"""The kernel of tau-leaping."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel
from masterbench.numerics.streams import exponential, poisson, uniform

from ._batch import (
    BAD_PROPENSITY,
    OVERFLOW,
    Batch,
    fail,
    inlined,
    mass_action,
    record_before,
    start_next,
)
from ._interpreter import evaluate
from ._pointers import bare
from ._program import Program, Records, fields

_CHANNEL = fields(longs="firings", floats="rate", flags="critical")
_SPECIES = fields(longs="before", floats="drift noise outflow")
_PLACE = fields(longs="cell leaps exact_steps")
_CRITICAL_FIRINGS = 10
_EXACT_STEPS = 30
_LARGEST_CHANGE = 2.0**60


class Plan(NamedTuple):
    """No leap crosses one of the ``edges``. The cell after each has so many equal ``leaps``.

    With ``epsilon`` above 0 the leaps adapt instead, and the time is held at the cell's middle.
    ``orders`` has the highest power of each count in any propensity.
    """

    edges: Floats
    leaps: Ints
    epsilon: float
    orders: Floats


class Leaps(NamedTuple):
    plan: Plan
    now: Floats
    channels: Records
    species: Records
    place: Records


def new_leaps(program: Program, plan: Plan) -> Leaps:
    channels = np.zeros(len(program.channels), _CHANNEL)
    species = np.zeros(len(program.species), _SPECIES)
    return Leaps(plan, program.memory.copy(), channels, species, np.zeros(1, _PLACE))


@kernel(_nrt=False)
def advance(tables: Program, trajectories: Batch, workspace: Leaps) -> None:
    program, batch, leaps = bare(tables), bare(trajectories), bare(workspace)
    progress, place, plan = batch.progress[0], leaps.place[0], leaps.plan
    while progress.work < progress.limit and not progress.fault:
        if progress.oldest == progress.started:
            if progress.started == progress.count:
                return
            start_next(batch)
            place.cell, place.leaps, place.exact_steps = 0, 0, 0
        if place.cell + 1 == len(plan.edges):
            record_before(batch, math.inf)
            progress.oldest += 1
            continue
        start, end = plan.edges[place.cell], plan.edges[place.cell + 1]
        record_before(batch, end)
        wait = (end - start) / plan.leaps[place.cell]
        total = _set_rates(program, batch, leaps, start + (place.leaps + 0.5) * wait)
        if progress.fault:
            return
        if plan.epsilon == 0.0:
            place.leaps += 1
            arrived, leaping, critical = place.leaps == plan.leaps[place.cell], True, 0.0
        else:
            wait, critical = math.inf, total
            place.exact_steps -= 1
            if place.exact_steps < 0:
                wait, critical = _choose_leap(program, batch, leaps, total)
            leaping = place.exact_steps < 0
            to_critical = exponential(batch.stream) / critical
            critical *= to_critical < min(wait, end - progress.time)
            arrived = min(wait, to_critical) >= end - progress.time
            wait = min(wait, to_critical, end - progress.time)
        if leaping:
            _leap(program, batch, leaps, wait)
        if critical > 0.0:
            _fire_one(program, batch, leaps, critical)
        progress.jumps += 1
        progress.time += wait
        if arrived or total == 0.0 == len(program.timed):
            progress.time, place.cell, place.leaps = end, place.cell + 1, 0


@inlined
def _set_rates(program: Program, batch: Batch, leaps: Leaps, time: float) -> float:
    progress, now, total = batch.progress[0], leaps.now, 0.0
    progress.work += 25 + len(batch.counts) + 4 * len(program.channels) + 5 * len(program.code)
    for index in range(len(batch.counts)):
        now[index] = batch.counts[index]
    now[len(batch.counts) + 1] = time
    for number in range(len(program.channels)):
        channel = program.channels[number]
        rate = mass_action(channel, now)
        if rate != 0.0:
            rate *= evaluate(program.code, channel, now)
        if not 0.0 <= rate < math.inf:
            fail(progress, BAD_PROPENSITY, number, rate)
            progress.time = time
        leaps.channels[number].rate = rate
        total += rate
    if total == math.inf:
        fail(progress, BAD_PROPENSITY, -1, total)
    return total


@inlined
def _room(program: Program, counts: Ints, channel: Any, wanted: int) -> int:
    """How many of the ``wanted`` firings keep every count in its range."""
    for position in range(channel.first, channel.stop):
        index, step = program.jumps[position].species, program.jumps[position].step
        edge = program.species[index].lowest if step < 0 else program.species[index].highest
        if abs(edge) < _LARGEST_CHANGE and abs(edge - counts[index]) < wanted * abs(step):
            wanted = (edge - counts[index]) // step
    return wanted


@inlined
def _choose_leap(program: Program, batch: Batch, leaps: Leaps, total: float) -> tuple[float, float]:
    """The longest leap by Cao, Gillespie and Petzold's rule, and the total critical rate."""
    batch.progress[0].work += 6 * len(program.jumps) + 10 * len(batch.counts)
    for index in range(len(batch.counts)):
        flows = leaps.species[index]
        flows.drift, flows.noise, flows.outflow = 0.0, 0.0, 0.0
    critical, wait = 0.0, math.inf
    for number in range(len(program.channels)):
        channel, state = program.channels[number], leaps.channels[number]
        state.critical = (
            _room(program, batch.counts, channel, _CRITICAL_FIRINGS) < _CRITICAL_FIRINGS
        )
        critical += state.critical * state.rate
        for position in range(channel.first, channel.first if state.critical else channel.stop):
            flows, step = (
                leaps.species[program.jumps[position].species],
                program.jumps[position].step,
            )
            flows.drift += state.rate * step
            flows.noise += state.rate * step * step
            flows.outflow += state.rate * max(-step, 0)
    for index in range(len(batch.counts)):
        if leaps.plan.orders[index] > 0:
            flows, count = leaps.species[index], batch.counts[index]
            size = min(abs(float(count)), float(program.species[index].highest) - count)
            allowed = max(leaps.plan.epsilon * size / leaps.plan.orders[index], 1.0)
            # Their rule takes the net drift, and so at a steady state overshoots the relaxation.
            pace = max(abs(flows.drift), flows.outflow / 2, flows.noise / allowed)
            wait = min(wait, allowed / pace)
    if (total - critical) * wait >= _CRITICAL_FIRINGS:
        return wait, critical
    leaps.place[0].exact_steps = _EXACT_STEPS
    for number in range(len(program.channels)):
        leaps.channels[number].critical = True
    return math.inf, total


@inlined
def _apply(program: Program, batch: Batch, channel: Any, firings: int) -> None:
    for position in range(channel.first, channel.stop):
        index, step = program.jumps[position].species, program.jumps[position].step
        if abs(batch.counts[index] + float(firings) * step) > 4.5 * _LARGEST_CHANGE:
            fail(batch.progress[0], OVERFLOW, index, 4 * _LARGEST_CHANGE)
        else:
            batch.counts[index] += firings * step


@inlined
def _leap(program: Program, batch: Batch, leaps: Leaps, wait: float) -> None:
    """Fire each channel a Poisson number of times. If that leaves the range, cut some short."""
    counts, progress, inside = batch.counts, batch.progress[0], True
    progress.work += 30 * len(program.channels)
    for index in range(len(counts)):
        leaps.species[index].before = counts[index]
    for number in range(len(program.channels)):
        channel, state = program.channels[number], leaps.channels[number]
        mean = 0.0 if state.critical else state.rate * wait
        if mean > _LARGEST_CHANGE:
            fail(progress, OVERFLOW, program.jumps[channel.first].species, _LARGEST_CHANGE)
            return
        state.firings = poisson(batch.stream, mean) if mean > 0.0 else 0
        _apply(program, batch, channel, state.firings)
    for index in range(len(counts)):
        inside &= program.species[index].lowest <= counts[index] <= program.species[index].highest
    if not inside:
        progress.cut_short += 1
        for index in range(len(counts)):
            counts[index] = leaps.species[index].before
        for number in range(len(program.channels)):
            channel, firings = program.channels[number], leaps.channels[number].firings
            _apply(program, batch, channel, _room(program, counts, channel, firings))


@inlined
def _fire_one(program: Program, batch: Batch, leaps: Leaps, critical: float) -> None:
    level = uniform(batch.stream) * critical
    for number in range(len(program.channels)):
        level -= leaps.channels[number].critical * leaps.channels[number].rate
        if level < 0.0:
            channel = program.channels[number]
            _apply(program, batch, channel, _room(program, batch.counts, channel, 1))
            return
