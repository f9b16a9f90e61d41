"""What a user writes to declare a network: starts, species, reactions and events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

from .equation import Equation
from .values import Value

LAWS = ("rate", "propensity", "reverse_rate", "reverse_propensity")


@dataclass(frozen=True)
class Poisson:
    """A Poisson-distributed initial count."""

    mean: Value


@dataclass(frozen=True)
class Tabulated:
    """An initial count with the given probability of each value."""

    probabilities: Mapping[int, float]


@dataclass(frozen=True)
class JointStart:
    """An initial law of several species together; it replaces their own starts."""

    species: Sequence[str]
    states: Sequence[Sequence[int]]
    probabilities: Sequence[float]


Start = Value | Poisson | Tabulated


@dataclass(frozen=True)
class Species:
    """A start, and the range of the count. No reaction changes a ``held`` species."""

    start: Start = 0
    _: KW_ONLY
    max: Value | None = None
    signed: bool = False
    held: bool = False

    def restarted(self, value: Value) -> Species:
        """A copy that starts from ``value``, which for a Poisson start is the new mean."""
        return replace(self, start=Poisson(value) if isinstance(self.start, Poisson) else value)


@dataclass(frozen=True)
class Reaction:
    """An equation with a mass-action ``rate`` or a whole ``propensity``.

    Mass action multiplies the rate by the falling factorial of each reactant, with no 1/n!.
    An equation with ``<->`` also takes a ``reverse_rate`` or a ``reverse_propensity``.
    """

    equation: str | Equation
    rate: Value | None = None
    _: KW_ONLY
    propensity: Value | None = None
    reverse_rate: Value | None = None
    reverse_propensity: Value | None = None
    name: str | None = None

    def laws(self) -> dict[str, Value]:
        """The rates and propensities that are given, by keyword, with the forward one first."""
        return {key: law for key in LAWS if (law := getattr(self, key)) is not None}


@dataclass(frozen=True)
class Event:
    """Set counts, without delay, whenever ``trigger`` turns from false to true.

    All assignments of one event use the counts from before it. Events that trigger together run
    in the order declared, and may trigger others. A trigger that is true at time 0 fires there
    only with ``fires_at_start``. A result at an event's own time shows the state after it.
    """

    trigger: Value
    assignments: Mapping[str, Value]
    _: KW_ONLY
    fires_at_start: bool = False
    name: str | None = None
