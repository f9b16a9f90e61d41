"""A Markov chain on paths. A path is a table: one row for its start, and one for each jump."""

from __future__ import annotations

import math

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel
from masterbench.numerics.streams import Stream, exponential, uniform

from ..matrix._frontier import Moves, inner, move, rate_state
from ._batch import Starts, draw_start

DONE, TOO_LONG, BAD_RATE = range(3)
_TIME, _CHANNEL, _LOG_DENSITY = range(3)  # the density is that of the path up to this jump
_INSERT, _DELETE, _SWAP, _REGROW = range(4)


@kernel
def run_chain(
    moves: Moves,
    registers: Floats,
    stream: Stream,
    starts: Starts,
    times: Floats,
    between: int,
    paths: Floats,
    seen: Ints,
    state: Ints,
    tally: Ints,
) -> int:
    """Fill ``seen`` with the states at ``times``, once after every ``between`` moves.

    ``paths`` is room for the path and a proposal. ``tally`` counts the states rated, and the
    Metropolis moves proposed and accepted. On a bad rate, ``state`` is where it was met.
    """
    path, trial, rates = paths[0], paths[1], np.empty(len(moves.shifts))
    end, channels, length, density = times[-1], len(rates), 0, 0.0
    start = np.empty(len(state), dtype=np.int64)
    draw_start(starts, stream, start)
    for column in range(3):
        path[0, column] = 0.0
    for step in range(-1, len(seen) * between):
        # The first path is grown whole, which starts the chain in its stationary law.
        kind = _REGROW if step < 0 else int(4 * uniform(stream))
        time = 0.0 if step < 0 else end * uniform(stream)
        channel, row = int(channels * uniform(stream)), 1 + int(length * uniform(stream))
        if kind == _INSERT or kind == _REGROW:  # noqa: SIM109
            row = 1
            while row <= length and path[row, _TIME] < time:
                row += 1
        if kind == _REGROW or (channels > 0 and (length > 0 or kind == _INSERT)):
            size = row - 1 if kind == _REGROW else length + (kind == _INSERT) - (kind == _DELETE)
            if size + 1 >= len(trial):
                return TOO_LONG
            for place in range(size + 1):
                source = place if place < row else place + length - size
                for column in range(3):
                    trial[place, column] = path[source, column]
            if kind == _INSERT:
                trial[row, _TIME] = time
            if kind == _INSERT or kind == _SWAP:  # noqa: SIM109
                trial[row, _CHANNEL] = channel
            _replay(moves, start, path, row - 1, state)
            regrow = time if kind == _REGROW else np.inf
            size, proposed = _weigh(
                moves, registers, stream, trial, row, size, regrow, end, state, rates, tally
            )
            if size < 0:
                return -size
            # Regrowing draws from the exact conditional law, so it is always accepted.
            odds = math.exp(proposed - density)
            if kind == _INSERT:
                odds *= channels * end / size
            elif kind == _DELETE:
                odds *= length / (channels * end)
            accepted = kind == _REGROW or uniform(stream) < odds
            tally[1] += kind != _REGROW
            tally[2] += kind != _REGROW and accepted
            if accepted:
                path, trial, length, density = trial, path, size, proposed
        if step >= 0 and (step + 1) % between == 0:
            _replay(moves, start, path, 0, state)
            row = 1
            for output in range(len(times)):
                while row <= length and path[row, _TIME] <= times[output]:
                    move(moves, state, int(path[row, _CHANNEL]), state)
                    row += 1
                for index in range(len(state)):
                    seen[step // between, output, index] = state[index]
    return DONE


@inner
def _replay(moves: Moves, start: Ints, path: Floats, jumps: int, state: Ints) -> None:
    for index in range(len(state)):
        state[index] = start[index]
    for row in range(1, jumps + 1):
        channel = int(path[row, _CHANNEL])
        for part in range(moves.first[channel], moves.first[channel + 1]):
            state[moves.species[part]] += moves.steps[part]


@inner
def _weigh(
    moves: Moves,
    registers: Floats,
    stream: Stream,
    path: Floats,
    row: int,
    size: int,
    regrow: float,
    end: float,
    state: Ints,
    rates: Floats,
    tally: Ints,
) -> tuple[int, float]:
    """Follow the path from ``row``, drawing new jumps after the time ``regrow``.

    Gives its jumps (or minus a fault) and its log density: the rates of the jumps made, and the
    chance of making no others.
    """
    while True:
        total = rate_state(moves, registers, state, rates)
        tally[0] += 1
        if total == np.inf:
            return -BAD_RATE, 0.0
        if row > size and regrow < end:
            regrow += exponential(stream) / total
            if regrow < end:
                if row + 1 >= len(path):
                    return -TOO_LONG, 0.0
                left, channel = uniform(stream) * total, 0
                for candidate in range(len(rates)):
                    channel = candidate if left > 0 and rates[candidate] > 0 else channel
                    left -= rates[candidate]
                path[row, _TIME], path[row, _CHANNEL], size = regrow, channel, row
        time = path[row, _TIME] if row <= size else end
        density = path[row - 1, _LOG_DENSITY] - total * (time - path[row - 1, _TIME])
        if row > size:
            return size, density
        channel = int(path[row, _CHANNEL])
        if rates[channel] == 0:
            return size, -np.inf
        path[row, _LOG_DENSITY] = density + math.log(rates[channel])
        move(moves, state, channel, state)
        row += 1
