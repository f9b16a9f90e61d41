"""Multiple shooting for Hamilton's equations of Q(q, x), with the linearised flow.

Each species has a position u and a momentum v. As a rule they are the count n = q x and p = ln q,
which stay moderate where x is 1e-389. A species that ends empty has p = -inf, so it keeps (x, q).
A point is all u, then all v.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DOP853

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel
from masterbench.numerics.tape import run

STAGES = 12
_TOLERANCE = 1e-10
_MOST_GROWTH = 30.0  # of a deviation across one segment
_A, _B, _C, _E3, _E5 = (np.array(getattr(DOP853, name)) for name in ("A", "B", "C", "E3", "E5"))


class System(NamedTuple):
    """The terms ``rate * x^orders * (q^(orders + jumps) - q^orders)``, and the start.

    The rates are the ``outputs`` of a tape whose one input is the time.
    """

    orders: Ints
    jumps: Ints
    code: Ints
    outputs: Ints
    registers: Floats
    fixed: Floats
    poisson: Floats


@kernel(_nrt=False)
def _power(factors: Floats, slot: int, index: int, base: float, exponent: int) -> None:
    """Note a factor's variable, its value and its first two derivatives."""
    value, slope, bend = 1.0, 0.0, 0.0
    for _ in range(exponent):
        value, slope, bend = value * base, slope * base + value, bend * base + 2 * slope
    factors[slot, 0], factors[slot, 1], factors[slot, 2] = value, slope, bend
    factors[slot, 3] = index


@kernel(_nrt=False)
def _add_product(weight: float, factors: Floats, count: int, sums: Floats) -> float:
    """Add a product's Hessian to ``sums``, and its gradient to the last row. Gives its value."""
    value = weight
    for a in range(count):
        i, rest = int(factors[a, 3]), weight
        value *= factors[a, 0]
        for b in range(count):
            if b != a:
                rest *= factors[b, 0]
                mixed = weight * factors[a, 1] * factors[b, 1]
                for c in range(count):
                    if c != a and c != b:
                        mixed *= factors[c, 0]
                sums[i, int(factors[b, 3])] += mixed
        sums[-1, i] += rest * factors[a, 1]
        sums[i, i] += rest * factors[a, 2]
    return value


@kernel(_nrt=False)
def _field(
    system: System, empty: Any, time: float, y: Floats, dy: Floats, factors: Floats, sums: Floats
) -> None:
    """The slope of y, which holds a point, the action, the ordering term and the flow matrix."""
    d, energy = len(empty), 0.0
    system.registers[0, 0] = time
    run(system.code, system.registers)
    for i in range(2 * d + 1):
        for j in range(2 * d):
            sums[i, j] = 0.0
    for term in range(len(system.orders)):
        for gain in range(2):
            count, exponent = 0, 0.0
            for i in range(d):
                order, jump = system.orders[term, i], gain * system.jumps[term, i]
                if order:
                    _power(factors, count, i, y[i], order)
                    count += 1
                if empty[i] and order + jump:
                    _power(factors, count, d + i, y[d + i], order + jump)
                    count += 1
                elif jump and not empty[i]:
                    exponent += jump * y[d + i]
                    factors[count, 0], factors[count, 1], factors[count, 2] = 1.0, jump, jump**2
                    factors[count, 3] = d + i
                    count += 1
            rate = system.registers[system.outputs[term], 0]
            weight = rate * math.exp(exponent) if gain else -rate
            energy += _add_product(weight, factors, count, sums)
    ordering, first = 0.0, 2 * d + 2
    for i in range(d):
        dy[i], dy[d + i] = sums[-1, d + i], -sums[-1, i]
        energy += y[i] * dy[d + i] if empty[i] else -y[d + i] * dy[i]
        ordering += sums[i, d + i] + (0.0 if empty[i] else y[i] * sums[i, i])
        for column in range(2 * d):
            of_u, of_v = 0.0, 0.0
            for j in range(2 * d):
                of_u += sums[d + i, j] * y[first + 2 * d * j + column]
                of_v -= sums[i, j] * y[first + 2 * d * j + column]
            dy[first + 2 * d * i + column], dy[first + 2 * d * (d + i) + column] = of_u, of_v
    dy[2 * d], dy[2 * d + 1] = energy, ordering


@kernel(_nrt=False)
def unit(point: Floats, empty: Any, index: int) -> float:
    """The size against which a change in one coordinate of a point is measured."""
    d = len(empty)
    if index < d:
        return float(1 + abs(point[index]))
    if empty[index - d]:
        return float(abs(point[index]) + 1 / (1 + abs(point[index - d])))
    return 1.0


@kernel(_nrt=False)
def _set_units(units: Floats, y: Floats, origin: Floats, empty: Any) -> float:
    """Fill in the unit of each entry of y. Gives the growth of deviations since ``origin``."""
    width, growth = 2 * len(empty), 0.0
    units[width], units[width + 1] = 10 + abs(y[width]), 10 + abs(y[width + 1])
    for i in range(width):
        units[i] = unit(y, empty, i)
        for j in range(width):
            entry = width + 2 + width * i + j
            ratio = units[i] / unit(origin, empty, j)
            units[entry] = 10 * (ratio + abs(y[entry]))
            growth = max(growth, abs(y[entry]) / ratio)
    return growth


@kernel(_nrt=False)
def _advance(y: Floats, step: float, weights: Floats, stages: int, k: Floats, out: Floats) -> None:
    for i in range(len(y)):
        total = 0.0
        for stage in range(stages):
            total += weights[stage] * k[stage, i]
        out[i] = y[i] + step * total


@kernel(_nrt=False)
def _error(step: float, k: Floats, units: Floats) -> float:
    """Dormand and Prince's estimate, as a share of the tolerance."""
    fifth, third = 1e-300, 0.0
    for i in range(len(units)):
        high, low = 0.0, 0.0
        for stage in range(STAGES):
            high += _E5[stage] * k[stage, i]
            low += _E3[stage] * k[stage, i]
        fifth += (high / units[i]) ** 2
        third += (low / units[i]) ** 2
    return step * fifth / math.sqrt(fifth + 0.01 * third) / _TOLERANCE


@kernel
def shoot(
    system: System, empty: Any, times: Floats, nodes: Floats, most_steps: int
) -> tuple[Floats, Floats, Floats, int]:
    """Integrate from each node to the next time, adding nodes wherever deviations have grown.

    Gives the new times and nodes, the y at the end of each segment, and the steps taken.
    There are no segments if the steps ran out.
    """
    width = nodes.shape[1]
    size, room = width + 2 + width**2, len(times) + most_steps // 2
    new_times, new_nodes, ends = np.empty(room), np.empty((room, width)), np.empty((room, size))
    y, trial, units, k = np.empty(size), np.empty(size), np.empty(size), np.empty((STAGES, size))
    factors, sums = np.empty((width, 4)), np.empty((width + 1, width))
    count, steps, step = 0, 0, (times[1] - times[0]) / 4
    for segment in range(len(times)):
        time = times[segment]
        end = times[min(segment + 1, len(times) - 1)]
        last = np.nextafter(end, -np.inf)  # a rate may switch at the end
        for i in range(width):
            y[i] = nodes[segment, i]
        while True:
            new_times[count] = time
            for i in range(size):
                if i < width:
                    new_nodes[count, i] = y[i]
                else:
                    y[i] = 1.0 if i >= width + 2 and (i - width - 2) % (width + 1) == 0 else 0.0
            if segment == len(times) - 1:
                break
            while time < end and _set_units(units, y, new_nodes[count], empty) < _MOST_GROWTH:
                steps += 1
                if steps > most_steps or count + 2 >= room:
                    return new_times[:0].copy(), new_nodes[:0].copy(), ends[:0].copy(), steps
                span = min(step, end - time)
                for stage in range(STAGES):
                    _advance(y, span, _A[stage], stage, k, trial)
                    at = min(time + _C[stage] * span, last)
                    _field(system, empty, at, trial, k[stage], factors, sums)
                error = _error(span, k, units)
                if error <= 1:
                    _advance(y, span, _B, STAGES, k, y)
                    time = end if span == end - time else time + span
                change = min(5.0, 0.8 * (error + 1e-30) ** -0.125) if error < 1e5 else 0.2
                step = span * change if span == step or change < 1 else max(step, span * change)
            for i in range(size):
                ends[count, i] = y[i]
            count += 1
            if time >= end:
                break
    return new_times[: count + 1].copy(), new_nodes[: count + 1].copy(), ends[:count].copy(), steps
