"""A sparse linear flow in fixed-point numbers of any length.

A number is a row of signed digits, the least first. A vector is an array of shape (size, limbs,
columns), so that many flows can run side by side. Python's integers, in units of the last
digit, go in and come out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel

from ._steps import Step

BITS = 28
_HALF = 1 << (BITS - 1)
_RADIX = float(1 << BITS)
_RUN = 4  # digits of a factor that one pass multiplies by
_RUNS_PER_CARRY = 64  # 512 products of two digits would overflow 63 bits

Digits = NDArray[np.int32]
Objects = NDArray[Any]
Run = tuple[np.int32, np.int32, np.int32, np.int32]


class Entries(NamedTuple):
    """A sparse matrix of Python objects. Entries at one place add up."""

    rows: Ints
    columns: Ints
    values: Objects


class Matrix(NamedTuple):
    """Several square matrices side by side, by rows, as runs of digits that begin at ``places``."""

    starts: Ints
    columns: Ints
    places: Ints
    runs: Digits


def to_digits(numbers: Objects) -> Digits:
    """One row of digits for each integer, with a spare 0 on top."""
    pairs = max((abs(n).bit_length() for n in numbers.flat), default=0) // (2 * BITS) + 2
    bias = _HALF * ((1 << 2 * BITS * pairs) - 1) // ((1 << BITS) - 1)
    packed = b"".join((n + bias).to_bytes(7 * pairs, "little") for n in numbers.flat)
    words = np.zeros((numbers.size, pairs, 8), dtype=np.uint8)
    words[:, :, :7] = np.frombuffer(packed, dtype=np.uint8).reshape(-1, pairs, 7)
    both = words.view("<i8")
    digits = np.concatenate([both & (2 * _HALF - 1), both >> BITS], axis=2) - _HALF
    return np.asarray(digits.reshape(*numbers.shape, 2 * pairs), dtype=np.int32)


def to_vector(numbers: Objects, point: int) -> Digits:
    """The vector of integers of shape (size, columns), with room to grow."""
    return with_room(to_digits(numbers).transpose(0, 2, 1), point)


def with_room(vector: Digits, point: int, spare: int = 2) -> Digits:
    used = max(np.flatnonzero(vector.any(axis=(0, 2))).max(initial=0), point) + 1
    roomy = np.zeros((len(vector), used + spare, vector.shape[2]), dtype=np.int32)
    roomy[:, : min(used, vector.shape[1])] = vector[:, :used]
    return roomy


def to_integers(vector: Digits) -> Objects:
    numbers = np.zeros((len(vector), vector.shape[2]), dtype=object)
    for limb in reversed(range(vector.shape[1])):
        numbers = (numbers << BITS) + vector[:, limb].astype(object)
    return numbers


def to_matrix(blocks: Sequence[Entries], size: int, point: int) -> Matrix:
    """The blocks' integer entries, which have ``point`` digits after the point."""
    width = size * len(blocks)
    keys = np.concatenate([b.rows * width + b.columns + f * size for f, b in enumerate(blocks)])
    order = np.argsort(keys, kind="stable")
    keys, firsts = np.unique(keys[order], return_index=True)
    values = np.concatenate([block.values for block in blocks])[order]
    digits = to_digits(np.add.reduceat(values, firsts) if len(keys) else values)
    # A run begins at the lowest digit that is not 0, so that a short number takes only one.
    lowest = (digits != 0).argmax(axis=1)
    places = lowest[:, None] + np.arange(-(-digits.shape[1] // _RUN) * _RUN)
    padded = np.pad(digits, ((0, 0), (0, places.shape[1])))
    runs = np.take_along_axis(padded, places, axis=1).reshape(
        len(keys), places.shape[1] // _RUN, _RUN
    )
    entry, run = np.nonzero(runs.any(axis=2))
    starts = np.searchsorted(keys[entry] // width, np.arange(size + 1))
    return Matrix(starts, keys[entry] % width, lowest[entry] + _RUN * run - point, runs[entry, run])


def work_of_a_term(runs: float, shape: Sequence[int], scalars: int = 1) -> float:
    size, limbs, columns = shape
    carries = size * (1 if scalars == 1 else 2) * (30 + 2.5 * limbs * columns)
    return (runs + (scalars + 0.5) * size) * (22 + 0.8 * limbs * columns) + carries


def advance(matrix: Matrix, step: Step, vector: Digits) -> Digits | None:
    """One repeat of the step, or None if a number outgrew its digits."""
    margin = _RUN - 1  # zeros on both sides spare a product the tests at its ends
    size, limbs, columns = vector.shape
    recent = np.zeros((step.mix.shape[2] + 1, size, limbs + 2 * margin, columns), dtype=np.int32)
    recent[0, :, margin:-margin] = vector
    result = np.zeros_like(recent[0])
    flat = recent.reshape(len(recent), size, -1), result.reshape(size, -1)
    fits = _advance(*matrix, step.keep, step.mix, step.weights, columns, *flat)
    return result[:, margin:-margin] if fits else None


@kernel(inline=True, _nrt=False)
def _add(total: Ints, run: Run, number: Digits, place: int, columns: int) -> None:
    """Add a run of digits times a number. What passes the top cancels, if the sum fits."""
    shift, step = place * columns, np.uint64(columns)
    first, source = np.uint64(max(shift, 0)), np.uint64(max(-shift, 0))
    count = len(total) - max(shift, -shift - (_RUN - 1) * columns, 0)
    a, b, c, d = np.int64(run[0]), np.int64(run[1]), np.int64(run[2]), np.int64(run[3])
    for i in range(np.uint64(max(count, 0))):
        at = source + i
        low = d * np.int64(number[at]) + c * np.int64(number[at + step])
        at += step + step
        total[first + i] += low + b * np.int64(number[at]) + a * np.int64(number[at + step])


@kernel(inline=True, _nrt=False)
def _run_of(scalar: float) -> Run:
    """The digits of a scalar at the places -3 to 0."""
    d = np.rint(scalar)
    rest = (scalar - d) * _RADIX
    c = np.rint(rest)
    last = (rest - c) * _RADIX
    b = np.rint(last)
    return np.int32(np.rint((last - b) * _RADIX)), np.int32(b), np.int32(c), np.int32(d)


@kernel(inline=True, _nrt=False)
def _carry(total: Ints, columns: int, number: Digits) -> bool:
    """Move ``total`` into ``number`` as proper digits; True if the top digits are 0."""
    step, margin = np.uint64(columns), np.uint64((_RUN - 1) * columns)
    excess = 0
    for column in range(step):
        carried, at = 0, np.uint64(column)
        while at < np.uint64(len(total)):
            value = total[at] + carried
            carried = (value + _HALF) >> BITS
            number[margin + at], total[at] = value - (carried << BITS), 0
            at += step
        excess |= number[margin + at - step]
    return excess == 0


@kernel(_nrt=False)
def _settle(total: Ints, columns: int, scratch: Digits) -> bool:
    """Carry within ``total``, to make room for more products."""
    fits = _carry(total, columns, scratch)
    for i in range(len(total)):
        total[i] = scratch[(_RUN - 1) * columns + i]
    return fits


@kernel
def _advance(
    starts: Ints,
    sources: Ints,
    places: Ints,
    runs: Digits,
    keep: Floats,
    mix: Floats,
    weights: Floats,
    columns: int,
    recent: Digits,
    result: Digits,
) -> bool:
    depth, size, padded = recent.shape
    terms, factors, width = mix.shape
    length = padded - 2 * (_RUN - 1) * columns
    mixed = np.zeros((factors * size, padded), dtype=np.int32)
    sums, total = np.zeros((size, length), dtype=np.int64), np.zeros(length, dtype=np.int64)
    fits = True
    for j in range(terms + 1):
        now, following = recent[j % depth], recent[(j + 1) % depth]
        if weights[j] > _RADIX**-3:
            run = _run_of(weights[j])
            for k in range(size):
                _add(sums[k], run, now[k], 1 - _RUN, columns)
        if j == terms or j % _RUNS_PER_CARRY == 0:
            for k in range(size):
                fits &= _settle(sums[k], columns, result[k])
        if j == terms or not fits:
            break
        plain = factors * width == 1 and abs(mix[j, 0, 0] - 1) < 1e-15
        for f in range(0 if plain else factors):
            for k in range(size):
                for i in range(min(width, j + 1)):
                    if mix[j, f, i] != 0:
                        earlier = recent[(j - i) % depth, k]
                        _add(total, _run_of(mix[j, f, i]), earlier, 1 - _RUN, columns)
                fits &= _carry(total, columns, mixed[f * size + k])
        given, kept = now if plain else mixed, _run_of(keep[j])
        for k in range(size):
            _add(total, kept, now[k], 1 - _RUN, columns)
            for e in range(starts[k], starts[k + 1]):
                if (e - starts[k] + 1) % _RUNS_PER_CARRY == 0:
                    _settle(total, columns, following[k])
                run = runs[e, 0], runs[e, 1], runs[e, 2], runs[e, 3]
                _add(total, run, given[sources[e]], places[e], columns)
            fits &= _carry(total, columns, following[k])
    return fits
