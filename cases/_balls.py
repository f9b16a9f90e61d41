"""Exact results as balls, and the elementary laws that the closed forms are made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from flint import arb, arb_poly, ctx

from masterbench.arrays import Ints

DEEPEST = 1e-300
# Enough to tell a sum of probabilities from 1 - DEEPEST.
FIRST_BITS = 1152

Times = tuple[float, ...]
State = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Law:
    """One row of probabilities a time, on ``states``.

    At every time, the other states hold at most ``unlisted``, and the listed probabilities lie
    within a summed distance ``slack`` of their balls. Slack comes from truncating an equation.
    """

    states: Ints
    rows: Sequence[Sequence[arb]]
    unlisted: arb = field(default_factory=arb)
    slack: arb = field(default_factory=arb)


@dataclass(frozen=True)
class Passage:
    """The time to reach a target, and the chance to have arrived by each time asked for."""

    mean: arb
    variance: arb
    cdf: Sequence[arb] = ()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    before, ctx.prec = ctx.prec, bits
    try:
        yield
    finally:
        ctx.prec = before


def total(terms: Sequence[arb]) -> arb:
    return sum(terms, arb(0))


def largest(balls: Sequence[arb]) -> arb:
    """The ball with the highest upper end."""
    return max(balls, key=arb.upper)


def widened(ball: arb, distance: arb) -> arb:
    return ball + arb(0, 1) * distance.abs_upper()


def coefficients(series: arb_poly, size: int) -> list[arb]:
    known: list[arb] = series.coeffs()[:size]
    return known + [arb(0)] * (size - len(known))


def column(counts: range) -> Ints:
    return np.array(counts, dtype=np.int64)[:, None]


def listed(window: Callable[[int], tuple[Ints, list[list[arb]]]], depth: float = DEEPEST) -> Law:
    """Widen a ``window`` of exact probabilities until they sum to within ``depth`` of 1."""
    size = 16
    while True:
        states, rows = window(size)
        rest = largest([1 - total(row) for row in rows])
        if not rest > depth / 2:
            return Law(states, rows, rest)
        size += size // 2


def expanded(series: Callable[[float, int], arb_poly], times: Times) -> Law:
    """The law of one count, from the first terms of its generating ``series(time, terms)``."""
    return listed(
        lambda size: (column(range(size)), [coefficients(series(t, size), size) for t in times])
    )


def by_ratios(first: arb, ratio: Callable[[int], arb], size: int) -> list[arb]:
    """``size`` terms, where term ``n + 1`` is term ``n`` times ``ratio(n)``."""
    terms = [first]
    for n in range(size - 1):
        terms.append(terms[-1] * ratio(n))
    return terms


def poisson(mean: arb, size: int) -> arb_poly:
    return arb_poly(by_ratios((-mean).exp(), lambda n: mean / (n + 1), size))


def binomial(trials: int, chance: arb) -> arb_poly:
    return arb_poly([1 - chance, chance]) ** trials


def negative_binomial(shape: arb, ratio: arb, size: int) -> arb_poly:
    """The series of ``((1 - ratio) / (1 - ratio z)) ** shape``."""
    first = (1 - ratio) ** shape
    return arb_poly(by_ratios(first, lambda n: ratio * (shape + n) / (n + 1), size))


def balanced(ratio: Callable[[int], arb], peak: float) -> tuple[list[arb], arb]:
    """The law whose term ``n + 1`` is term ``n`` times ``ratio(n)``, and the mass left out.

    From ``peak`` on the ratio must fall, so that a geometric series bounds the rest.
    """
    terms, mass = [arb(1)], arb(1)
    while True:
        step = ratio(len(terms) - 1)
        if len(terms) > peak + 1 and step < 0.5 and terms[-1] < mass * DEEPEST / 10:
            mass = widened(mass, terms[-1])
            return [term / mass for term in terms], (terms[-1] / mass).upper()
        terms.append(terms[-1] * step)
        mass += terms[-1]
