"""Time a solve, with compilation kept apart."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Generic, NamedTuple, TypeVar

Result = TypeVar("Result")

_LONGEST_WARM_RERUN = 2.0
_LONGEST_IMPORT_OF_A_MODULE = 0.01


class _CompileClock:
    """Runs while any thread compiles. ``observer`` hears each start (True) and stop (False)."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.observer: Callable[[bool], None] | None = None
        self._lock = threading.Lock()
        self._depth = 0
        self._since = 0.0

    def start(self, _event: object = None) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._since = time.perf_counter()
                if self.observer:
                    self.observer(True)

    def stop(self, _event: object = None) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += time.perf_counter() - self._since
                if self.observer:
                    self.observer(False)


COMPILE_CLOCK = _CompileClock()


@contextmanager
def compiling() -> Iterator[None]:
    """Count the time inside as compilation. What numba compiles or loads is counted unasked."""
    COMPILE_CLOCK.start()
    try:
        yield
    finally:
        COMPILE_CLOCK.stop()


@cache
def listen_to_numba() -> None:
    """From now on, run the compile clock whenever numba compiles or loads a kernel."""
    from numba.core import event

    handlers = {"on_start": COMPILE_CLOCK.start, "on_end": COMPILE_CLOCK.stop}
    event.register("numba:compiler_lock", type("Listener", (event.Listener,), handlers)())


class Timed(NamedTuple, Generic[Result]):
    result: Result
    seconds: float
    compile_seconds: float


def timed(job: Callable[[], Result], repeat_for: float = 0.0) -> Timed[Result]:
    """Run ``job`` and give its warm time.

    A short job is run again if its first run compiled or imported anything, and then as often as
    fits in ``repeat_for`` seconds; the fastest run counts.
    """
    listen_to_numba()
    modules = len(sys.modules)
    result, first, compiled = _once(job)
    imported = len(sys.modules) - modules
    cold = compiled > 0 or imported > 0
    short = _LONGEST_WARM_RERUN + _LONGEST_IMPORT_OF_A_MODULE * imported
    best, spent = first, 0.0 if cold else first
    while best < short and (spent < repeat_for or (cold and not spent)):
        _, seconds, _ = _once(job)
        best, spent = min(best, seconds), spent + seconds
    return Timed(result, best, compiled + first - best if cold else 0.0)


def _once(job: Callable[[], Result]) -> Timed[Result]:
    compiled, started = COMPILE_CLOCK.seconds, time.perf_counter()
    result = job()
    elapsed, compiled = time.perf_counter() - started, COMPILE_CLOCK.seconds - compiled
    return Timed(result, max(elapsed - compiled, 1e-9), compiled)
