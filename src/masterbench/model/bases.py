"""Bases of the generating function, as SymPy formulas in ``q`` (Weber and Frey, section 2.2.2).

In each, ``bra(m, ket(n))`` is 1 for m = n and otherwise 0, ``create`` and ``annihilate`` act as
c and a, and so ``flow`` turns Q(c, a) into a differential operator.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from .operator import Operator
from .symbolic import to_sympy


@dataclass(frozen=True)
class Basis(ABC):
    """The basis of one species, in the symbol ``q``."""

    q: Any

    @abstractmethod
    def ket(self, count: int) -> Any: ...

    @abstractmethod
    def bra(self, count: int, function: Any) -> Any: ...

    @abstractmethod
    def create(self, function: Any) -> Any: ...

    @abstractmethod
    def annihilate(self, function: Any) -> Any: ...


@dataclass(frozen=True)
class ShiftedBasis(Basis):
    """``(scale q + c_shift)^n exp(-a_shift (scale q + c_shift))``; plain powers by default."""

    c_shift: Any = 0
    a_shift: Any = 0
    scale: Any = 1

    def ket(self, count: int) -> Any:
        c = self.create(1)
        return c**count * sympy.exp(-self.a_shift * c)

    def bra(self, count: int, function: Any) -> Any:
        for k in range(1, count + 1):
            function = self.annihilate(function) / k
        return function.subs(self.q, -sympy.S.One * self.c_shift / self.scale)

    def create(self, function: Any) -> Any:
        return (self.scale * self.q + self.c_shift) * function

    def annihilate(self, function: Any) -> Any:
        return function.diff(self.q) / self.scale + self.a_shift * function


@dataclass(frozen=True)
class HermiteBasis(Basis):
    """Ohkubo's basis of Hermite polynomials. ``bra`` takes polynomials."""

    def ket(self, count: int) -> Any:
        return sympy.hermite_prob(count, self.q)

    def bra(self, count: int, function: Any) -> Any:
        integrand = sympy.Poly(self.ket(count) * function, self.q)
        gaussian_mean = sum(
            coefficient * sympy.factorial2(power - 1)
            for (power,), coefficient in integrand.terms()
            if power % 2 == 0
        )
        return gaussian_mean / sympy.factorial(count)

    def create(self, function: Any) -> Any:
        return self.q * function - function.diff(self.q)

    def annihilate(self, function: Any) -> Any:
        return function.diff(self.q)


def flow(operator: Operator, bases: Sequence[Basis], function: Any) -> Any:
    """Q applied to a ``function`` of the bases' symbols, with one basis for each species."""
    result = sympy.S.Zero
    for weight, factor, creation, annihilation in operator.parts:
        image = function
        for index, power in annihilation:
            for _ in range(power):
                image = bases[index].annihilate(image)
        for index, power in creation:
            if power < 0:
                raise ValueError("these bases are for unsigned species")
            for _ in range(power):
                image = bases[index].create(image)
        result += sympy.Rational(weight) * to_sympy(factor, {}, exact=True) * image
    return result
