"""A few rough sample paths, to foresee how far a law will spread and how fast it will move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel
from masterbench.numerics.streams import exponential, new_stream, uniform

from ._frontier import Moves, move, rate_state
from ._window import Chain

_PATHS, _STOPS = 96, 16
_WORK = 1e8
_VARIANCE_OF_ONE_STATE = 0.05


class Pilot(NamedTuple):
    """One entry for the start, and one for each stop that all paths reached."""

    log_volumes: Floats


def pilot(chain: Chain, states: Ints, law: Floats, start: float, end: float) -> Pilot:
    """Rates are frozen from one stop to the next, and events are left out."""
    picks = np.searchsorted(np.cumsum(law), (np.arange(_PATHS) + 0.5) / _PATHS * law.sum())
    paths = states[picks]
    volumes = [_log_volume(paths)]
    jumps = int(_WORK / (30 + 4 * len(chain.tape.code) + sum(chain.changes.shape)))
    stops = start + (end - start) * np.append(0, 0.5 ** np.arange(_STOPS)[::-1])
    for stop in range(_STOPS):
        registers = chain.at(stops[stop : stop + 2].mean()).registers
        span = stops[stop + 1] - stops[stop]
        jumps = _walk(chain.moves, registers, paths, span, jumps, new_stream(np.uint64(0), stop))
        if jumps <= 0:
            break
        volumes.append(_log_volume(paths))
    return Pilot(np.array(volumes))


def _log_volume(paths: Ints) -> float:
    widths = np.linalg.svd(paths - paths.mean(axis=0), compute_uv=False) ** 2 / len(paths)
    return float(np.log1p(widths / _VARIANCE_OF_ONE_STATE).sum() / 2)


@kernel
def _walk(
    moves: Moves, registers: Floats, paths: Ints, span: float, jumps: int, stream: np.ndarray
) -> int:
    """Move each path on by ``span``; gives how many of the ``jumps`` allowed are left."""
    rates = np.empty(len(moves.shifts))
    for path in range(len(paths)):
        time = 0.0
        while jumps > 0:
            total = rate_state(moves, registers, paths[path], rates)
            time += exponential(stream) / total
            if not time < span or total == np.inf:
                break
            left, channel = uniform(stream) * total, 0
            while channel + 1 < len(rates) and left > rates[channel]:
                left -= rates[channel]
                channel += 1
            move(moves, paths[path], channel, paths[path])
            jumps -= 1
    return jumps
