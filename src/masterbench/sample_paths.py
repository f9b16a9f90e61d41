"""Trajectories as a sampler hands them over."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

from masterbench.arrays import Floats, Ints
from masterbench.problem import Problem
from masterbench.settings import Settings


class SamplePaths(NamedTuple):
    """Rows by trajectory and time. Jump by jump, ``causes`` indexes ``labels``."""

    trajectories: Ints
    times: Floats
    counts: Ints
    causes: Ints | None = None
    labels: tuple[str, ...] = ()


@runtime_checkable
class PathSampler(Protocol):
    def paths(self, problem: Problem, settings: Settings, *, jumps: bool) -> SamplePaths:
        """The counts at the problem's times, or after each jump up to the last of them."""
