"""A constant flow over a long time, by squaring its propagator in fixed-point numbers."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpz_mat

from ._limbs import Entries, Objects

_HALVINGS = 3


class DivergedError(ArithmeticError):
    """The coefficients outgrew those of any law."""


class Squares:
    """exp(M / 8) and its squares, for a matrix M of unit speed with ``point`` bits of fraction.

    No entry of a true propagator has more than ``head`` bits before the point.
    """

    def __init__(self, matrix: Entries, size: int, point: int, head: int, error: float) -> None:
        self._head, self._fine = head, point + head
        dense = np.zeros((size, size), dtype=object)
        np.add.at(dense, (matrix.rows, matrix.columns), matrix.values << head - _HALVINGS)
        step = fmpz_mat(dense.tolist())
        unit = power = fmpz_mat((np.eye(size, dtype=int).astype(object) << self._fine).tolist())
        for order in range(_order(error), 0, -1):
            power = unit + self._rescaled(step * power, order)
        self._powers = [power]

    def apply(self, vectors: Objects, jumps: Fraction) -> tuple[Objects, Fraction]:
        """The vectors after all the whole eighths of ``jumps``, and the jumps that are left."""
        count = math.floor(jumps * 2**_HALVINGS)
        result = fmpz_mat(vectors.tolist())
        for bit in range(count.bit_length()):
            if bit == len(self._powers):
                self._powers.append(self._rescaled(self._powers[-1] * self._powers[-1]))
            if count >> bit & 1:
                result = self._rescaled(self._powers[bit] * result)
        numbers = np.array([int(n) for n in result.entries()], dtype=object)
        return numbers.reshape(vectors.shape), jumps - Fraction(count, 2**_HALVINGS)

    def _rescaled(self, product: Any, divisor: int = 1) -> Any:
        entries = [n >> self._fine for n in product.entries()]
        if max(n.bit_length() for n in entries) > self._fine + 2 * self._head:
            raise DivergedError
        entries = entries if divisor == 1 else [n // divisor for n in entries]
        return fmpz_mat(product.nrows(), product.ncols(), entries)


def work_of_squares(size: int, bits: float, jumps: float, error: float, applied: float) -> float:
    """The work to prepare for ``jumps``, and to move ``applied`` vectors by as many."""
    squarings = math.log2(jumps) + _HALVINGS
    products = _order(error) + squarings * (1 + applied / size / 2)
    return products * size**2 * (0.1 * size * bits + 4000)


def _order(error: float) -> int:
    """The terms of the Taylor series that leave less than ``error`` in an eighth of a jump."""
    order, term = 0, 1.0
    while term > error:
        order += 1
        term *= 2.0 ** (1 - _HALVINGS) / (order + 1)
    return order
