"""The direct method for small networks: several trajectories in the lanes of one vector.

Generated code makes the jumps. The kernel here serves every model: it records the lanes that
stop, and refills them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel
from masterbench.model import Network

from ._batch import BAD_PROPENSITY, OVERFLOW, Batch, Engine, fail, inlined, start_next
from ._interpreter import OPERATIONS
from ._lock_step_code import (
    AT_FAULT,
    AT_STOP,
    AT_TARGET,
    COSTS,
    FIRST_COUNT,
    MOST_STEPS,
    STOP,
    TIME,
    stepper,
)
from ._program import Program
from ._vectors import WIDTH

# Counts are floats here, and whole only below 2^53.
_LARGEST_START, _LARGEST_STEP, _LARGEST_COUNT = 2.0**50, 10**4, 2.0**52
_WORK_OF_AN_INSTRUCTION = 0.04
_IDLE = -1.0
_ALIGNMENT = 64


class Lanes(NamedTuple):
    """``words`` is ``state`` seen as integers. Each lane has a trajectory and its next row."""

    state: Floats
    words: Any
    trajectories: Ints
    rows: Ints
    function: int
    work_of_a_step: float


def work_of_a_jump(network: Network, program: Program) -> float:
    """The work in one lane, which grows with the network; infinite if this kernel cannot run it."""
    start, channels = network.start, program.channels
    largest = [abs(start.fixed), 2 * start.poisson, *(abs(table.states) for table in start.tables)]
    if (
        not len(channels)
        or len(program.timed)
        or len(program.triggers)
        or max(counts.max() for counts in largest) > _LARGEST_START
        or abs(program.jumps["step"]).max() > _LARGEST_STEP
    ):
        return math.inf
    costs = np.array([COSTS.get(name, math.inf) for name in OPERATIONS])
    instructions = 70 + 6 * len(channels) + len(program.jumps) + 3 * len(program.species)
    return _WORK_OF_AN_INSTRUCTION * float(instructions + costs[program.code["operation"]].sum())


def engine(network: Network, program: Program) -> Engine:
    function, work = stepper(program), WIDTH * work_of_a_jump(network, program)
    size = (FIRST_COUNT + len(program.species)) * WIDTH

    def new_lanes() -> Lanes:
        room = np.zeros(size + _ALIGNMENT // 8)
        state = room[-room.ctypes.data % _ALIGNMENT // 8 :][:size].reshape(-1, WIDTH)
        state[STOP] = _IDLE
        trajectories, rows = np.zeros((2, WIDTH), np.int64)
        return Lanes(state, state.view(np.uint64), trajectories, rows, function, work)

    return Engine("lock step", _advance, new_lanes, WIDTH)


def _call_by_address(_context: Any, function: Any, lanes: Any, memory: Any, steps: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int64(types.int64, types.uintp, types.uintp, types.int64), emit


_call: Any = intrinsic(_call_by_address)


@kernel(_nrt=False)
def _advance(program: Program, batch: Batch, lanes: Lanes) -> None:
    progress, state, total = batch.progress[0], lanes.state, len(batch.records)
    if progress.started == 0:
        for lane in range(WIDTH):
            _refill(batch, lanes, lane)
    busy = 0
    for lane in range(WIDTH):
        busy += state[STOP, lane] != _IDLE
    while busy and progress.work < progress.limit:
        steps = int(min((progress.limit - progress.work) / lanes.work_of_a_step + 1, MOST_STEPS))
        result = _call(lanes.function, state.ctypes.data, program.memory.ctypes.data, steps)
        steps -= result & MOST_STEPS
        arrived = (result >> AT_TARGET) & MOST_STEPS
        waiting = arrived | (result >> AT_STOP) & MOST_STEPS
        progress.work += 20 + steps * lanes.work_of_a_step
        progress.jumps += steps * busy
        faulty = (result >> AT_FAULT) & MOST_STEPS & ~arrived
        if faulty:
            _report(batch, lanes, trailing_zeros(faulty))
            fail(progress, BAD_PROPENSITY, -1, math.nan)
            return
        while waiting:
            lane = trailing_zeros(waiting)
            waiting &= waiting - 1
            progress.jumps -= 1
            if arrived >> lane & 1:
                batch.arrivals[lanes.trajectories[lane]] = state[TIME, lane]
            elif _record(batch, lanes, lane):
                continue
            busy -= progress.started == total
            _refill(batch, lanes, lane)
    progress.oldest = total
    for lane in range(WIDTH):
        if state[STOP, lane] != _IDLE and lanes.trajectories[lane] < progress.oldest:
            progress.oldest = lanes.trajectories[lane]
            _report(batch, lanes, lane)
        for index in range(len(batch.counts)):
            if abs(state[FIRST_COUNT + index, lane]) > _LARGEST_COUNT:
                fail(progress, OVERFLOW, index, _LARGEST_COUNT)


@inlined
def _record(batch: Batch, lanes: Lanes, lane: int) -> bool:
    """Write the lane's counts at its stop; true if it has another to go to."""
    state, trajectory, row = lanes.state, lanes.trajectories[lane], lanes.rows[lane]
    for index in range(len(batch.counts)):
        batch.records[trajectory, row, index] = state[FIRST_COUNT + index, lane]
    if row + 1 == len(batch.times):
        return False
    lanes.rows[lane] = row + 1
    state[TIME, lane], state[STOP, lane] = batch.times[row], batch.times[row + 1]
    return True


@inlined
def _refill(batch: Batch, lanes: Lanes, lane: int) -> None:
    state, started = lanes.state, batch.progress[0].started
    if started == len(batch.records):
        state[STOP, lane] = _IDLE
        return
    start_next(batch)
    lanes.trajectories[lane], lanes.rows[lane] = started, 0
    state[TIME, lane], state[STOP, lane] = 0.0, batch.times[0]
    for word in range(len(batch.stream)):
        lanes.words[word, lane] = batch.stream[word]
    for index in range(len(batch.counts)):
        state[FIRST_COUNT + index, lane] = batch.counts[index]


@inlined
def _report(batch: Batch, lanes: Lanes, lane: int) -> None:
    batch.progress[0].time = lanes.state[TIME, lane]
    for index in range(len(batch.counts)):
        batch.counts[index] = lanes.state[FIRST_COUNT + index, lane]
