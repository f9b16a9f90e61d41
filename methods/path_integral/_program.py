"""Polynomials as lists of products and sums, so that one compiled kernel serves every model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.jit import kernel
from masterbench.model.expression import Expr
from masterbench.model.operator import ONE

from ._action import Polynomial


class Program(NamedTuple):
    """The nodes are the variables, the number 1, the factors of time, and then the products.

    Product k multiplies the two nodes ``products[k]``. Polynomial r is the sum of
    ``weights[j] * node[nodes[j]]`` over j from ``rows[r]`` to ``rows[r + 1]``.
    """

    variables: int
    first_product: int
    products: Ints
    rows: Ints
    nodes: Ints
    weights: Floats

    @property
    def size(self) -> int:
        return self.first_product + len(self.products)


def factors_in(polynomials: Iterable[Polynomial]) -> list[Expr]:
    """The distinct functions of time."""
    found = dict.fromkeys(summand.factor for polynomial in polynomials for summand in polynomial)
    return [factor for factor in found if factor != ONE]


def program_of(
    polynomials: Sequence[Polynomial], variables: int, factors: Sequence[Expr]
) -> Program:
    one, first_product = variables, variables + 1 + len(factors)
    node_of = {factor: one + number for number, factor in enumerate((ONE, *factors))}
    products: dict[tuple[int, int], int] = {}

    def times(left: int, right: int) -> int:
        if one in (left, right):
            return left + right - one
        return products.setdefault((left, right), first_product + len(products))

    def power(node: int, exponent: int) -> int:
        if exponent == 1:
            return node
        if exponent % 2:
            return times(power(node, exponent - 1), node)
        half = power(node, exponent // 2)
        return times(half, half)

    nodes, weights = [], []
    for polynomial in polynomials:
        for weight, factor, powers in polynomial:
            node = one
            for index, exponent in powers:
                node = times(node, power(index, exponent))
            nodes.append(times(node, node_of[factor]))
            weights.append(weight)
    return Program(
        variables,
        first_product,
        np.array(list(products), dtype=np.int64).reshape(-1, 2),
        np.cumsum([0, *map(len, polynomials)], dtype=np.int64),
        np.array(nodes, dtype=np.int64),
        np.array(weights, dtype=np.float64),
    )


@kernel(_nrt=False)
def run(program: Program, nodes: Floats, out: Floats) -> None:
    """Evaluate at one real point. ``nodes`` comes with the variables and the factors filled in."""
    nodes[program.variables] = 1.0
    for k in range(len(program.products)):
        left, right = program.products[k, 0], program.products[k, 1]
        nodes[program.first_product + k] = nodes[left] * nodes[right]
    for row in range(len(program.rows) - 1):
        total = 0.0
        for j in range(program.rows[row], program.rows[row + 1]):
            total += program.weights[j] * nodes[program.nodes[j]]
        out[row] = total


def values_at(program: Program, point: Floats, factors: Floats) -> Floats:
    nodes, out = np.empty(program.size), np.empty(len(program.rows) - 1)
    nodes[: program.variables] = point
    nodes[program.variables + 1 : program.first_product] = factors
    run(program, nodes, out)
    return out
