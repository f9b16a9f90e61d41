"""The law of a ``Chain`` in time. What leaks out is dropped, so 1 - sum bounds the whole error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np
from flint import arb, arb_mat, ctx

from ._balls import Law, State, Times, largest, precision, total
from ._chain import Chain, Rates

SHALLOW = 1e-30
_MOST_EQUAL_STEPS = 1000


def evolved(chain: Chain, start: State, times: Times) -> Law:
    # Sums of positive terms lose few digits, so a share of the precision serves.
    with precision(ctx.prec // 6):
        rates, first = chain.rates(), chain.unit(start)
        speed = largest(rates.leaving()).upper()
        size, events = len(first), float(speed) * max(times)
        sparse = events * sum(map(len, rates.inner)) < 4 * size**3
        rows = _by_series(rates, first, times, speed) if sparse else _by_matrix(rates, first, times)
        missing = largest([1 - total(row) for row in rows]).abs_upper().max(SHALLOW).upper()
    return Law(chain.table(), rows, missing, missing)


def _by_series(rates: Rates, first: Sequence[arb], times: Times, speed: arb) -> list[list[arb]]:
    """The exponential series of the generator, shifted by ``speed`` so that no term is negative."""
    arrivals = [[(n, 1 - out / speed)] for n, out in enumerate(rates.leaving())]
    for source, row in enumerate(rates.inner):
        for after, rate in row.items():
            arrivals[after].append((source, rate / speed))
    sources = np.array([source for row in arrivals for source, _ in row])
    chances = np.array([chance for row in arrivals for _, chance in row], dtype=object)
    offsets = np.cumsum([0, *map(len, arrivals[:-1])])

    vector = np.array(first, dtype=object)
    rows = [vector * 0 for _ in times]
    weights = [(-speed * time).exp() for time in times]
    step = 0
    while step < speed * max(times) or weights[-1] > SHALLOW / 1e4:
        for number, time in enumerate(times):
            if weights[number] > SHALLOW / 1e4:
                rows[number] += vector * weights[number]
            weights[number] *= speed * time / (step + 1)
        vector, step = np.add.reduceat(chances * vector[sources], offsets), step + 1
    return [row.tolist() for row in rows]


def _by_matrix(rates: Rates, first: Sequence[arb], times: Times) -> list[list[arb]]:
    """Arb's matrix exponential, whose cost hardly grows with the stiffness."""
    generator = arb_mat(len(first), len(first))
    for source, (row, out) in enumerate(zip(rates.inner, rates.leaving(), strict=True)):
        generator[source, source] = -out
        for after, rate in row.items():
            generator[source, after] = rate

    @cache
    def propagator(span: Fraction) -> arb_mat:
        return (generator * (arb(span.numerator) / span.denominator)).exp()

    # Times on a coarse common grid share one exponential.
    spans = [Fraction(end) - Fraction(begin) for begin, end in pairwise((0, *times))]
    scale = math.lcm(*(span.denominator for span in spans))
    unit = Fraction(math.gcd(*(int(span * scale) for span in spans)), scale)
    shared = max(times) <= _MOST_EQUAL_STEPS * unit
    vector, rows = arb_mat([list(first)]), []
    for span in spans:
        for step in [unit] * int(span / unit) if shared else [span]:
            vector *= propagator(step)
        rows.append(vector.entries())
    return rows
