"""See early that a march cannot end: it explodes, or needs too many states or too much work."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.errors import SolveError
from masterbench.settings import Settings

from ._pilot import pilot
from ._window import Chain, Window

_RUNAWAY_RATE = 1e3  # a rise in the exit rates by this factor raises the question of explosion
_FIRST_FORECAST = 1e8
_STATES_BEFORE_A_FORECAST = 30_000
_FORECAST_MARGIN = 4.0
_DECADES = (1e7, 1e11, 1e15)
_MOST_DRIFTS = 20_000


class Lookout:
    """Counts the ``work``. ``advice`` names the way on when it runs out."""

    def __init__(self, chain: Chain, settings: Settings, end: float) -> None:
        self._chain, self._settings, self._end = chain, settings, end
        self.work = 0.0
        self.advice = "use ssa, or squaring if the states are few and the time is long"
        self._suspect_rate = 0.0
        self._next_forecast = min(_FIRST_FORECAST, settings.max_work / 20)
        self._pace = math.inf
        self._next_census = _STATES_BEFORE_A_FORECAST
        self._front: tuple[Ints, float] | None = None

    def spend(self, work: float) -> None:
        self.work += work
        self.require(0.0)

    def require(self, further: float) -> None:
        if not self.work + further <= self._settings.max_work:
            self._refuse_explosion()
            self._settings.require_work(
                self.work + further, f"following the law to t = {self._end:g}", self.advice
            )

    def require_progress(self, time: float, stop: float, rate: float) -> None:
        if stop <= time:
            self.require(max(rate * (self._end - time), 1e31))

    def after_segment(self, window: Window, law: Floats, time: float, pace: float) -> None:
        """``pace`` is the work for one unit of time. One that has stopped falling is final."""
        if self.work >= self._next_forecast:
            if pace > 0.95 * self._pace:
                self.require(pace * (self._end - time))
            self._pace, self._next_forecast = pace, 2 * self.work

    def before_growing(self, window: Window, law: Floats, time: float, room: int) -> None:
        occupied = np.where(law > 0, window.exits, -1.0).argmax()
        self._front = window.states[occupied].copy(), time
        if not self._suspect_rate:
            self._suspect_rate = _RUNAWAY_RATE * max(window.fastest, 1 / self._end)
        elif window.exits[occupied] > self._suspect_rate:
            self._refuse_explosion()
            self._suspect_rate = 10 * window.fastest
        if len(window) >= room:
            self._refuse_states(max(self._states_needed(window, law, time), room + 1), room)
        if len(window) >= max(self._next_census, room / 100):
            self._next_census = 4 * len(window)
            if (needed := self._states_needed(window, law, time)) > _FORECAST_MARGIN * room:
                self._refuse_states(needed, room)

    def _states_needed(self, window: Window, law: Floats, time: float) -> float:
        """The window's size now, scaled by how much a few sampled paths go on to spread."""
        if self._chain.events is not None or not time:
            return len(window)
        spread = pilot(self._chain, window.states, law, time, self._end).log_volumes
        return len(window) * math.exp(min(spread.max() - spread[0], 600))

    def _refuse_states(self, needed: float, room: int) -> NoReturn:
        self._refuse_explosion()
        size = f"about {needed:.1e}" if needed > 1.5 * room else f"more than {room:,}"
        limit = f"{self._settings.max_states:,}"
        if room < self._settings.max_states:
            limit += f" ({room:,} with this many species and reactions)"
        raise SolveError(
            f"the law needs {size} states, past the limit of {limit}; raise --max-states or "
            "--tol, or sample with ssa",
            limit="states",
        )

    def _refuse_explosion(self) -> None:
        if self._front is None or self._chain.events is not None:
            return
        if (time := _blow_up(self._chain, *self._front, self._end)) is not None:
            raise SolveError(
                f"the process seems to explode: some paths reach infinite counts by about "
                f"t = {time:.2g}, so there is no law at t = {self._end:g}",
                limit="explosion",
            )


def _blow_up(chain: Chain, state: Ints, start: float, end: float) -> float | None:
    """When the mean drift from ``state`` reaches infinity, if it does so before ``end``.

    It does if the last decades of the counts take far less time than the decades before them.
    """
    from scipy.integrate import LSODA

    network, channels = chain.network, len(chain.channels)

    def flow(_: float, point: Floats) -> Any:
        """The drift and the time, against a clock that slows down as the counts run away."""
        counts = point[1:].clip(network.lowest, network.highest)
        rates = np.nan_to_num(chain.tape.at(start + point[0], counts)[:channels], posinf=1e300)
        drift = rates.clip(0, 1e300) @ chain.changes
        drift[np.where(drift > 0, counts >= network.highest, counts <= network.lowest)] = 0
        return np.append(1.0, drift) / (1 / end + abs(drift).max() / (1 + abs(counts).max()))

    solver = LSODA(flow, 0.0, np.append(0.0, state), np.inf, rtol=1e-6, max_step=0.5)
    passed: list[float] = []
    while solver.status == "running" and solver.nfev < _MOST_DRIFTS and start + solver.y[0] < end:
        solver.step()
        passed += [solver.y[0]] * (abs(solver.y[1:]).max() > _DECADES[len(passed)])
        if len(passed) == len(_DECADES):
            return (
                start + passed[2] if passed[2] - passed[1] <= (passed[1] - passed[0]) / 2 else None
            )
    return None
