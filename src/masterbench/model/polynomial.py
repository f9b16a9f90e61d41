"""Write a channel's propensity as a sum of falling factorials, where that is exact."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import sympy
from sympy.functions.combinatorial.numbers import stirling

from .expression import Call, Expr, Name, Number, has_time, names_in
from .symbolic import from_sympy, to_sympy
from .values import MAX_COUNT

if TYPE_CHECKING:
    from .network import Channel, Network, Sparse

MAX_DEGREE = 16
MAX_MONOMIALS = 5_000


def falling_factorial_form(network: Network, channel: Channel) -> dict[Sparse, Expr] | str:
    """The coefficient of each product of falling factorials, or the reason there is none."""
    size = _expanded_size(channel.propensity)
    if size is None:
        return "has a propensity that is no polynomial in the counts"
    if size[0] > MAX_DEGREE or size[1] > MAX_MONOMIALS:
        return f"has a polynomial past degree {MAX_DEGREE} or {MAX_MONOMIALS:,} terms"
    used = {network.index[name] for name in names_in(channel.propensity)}
    counts = {index: sympy.Dummy() for index in sorted(used | dict(channel.change).keys())}
    symbols = {network.names[index]: symbol for index, symbol in counts.items()}
    of_time: dict[Expr, Any] = {}
    formula = sympy.expand(_with_opaque_time(channel.propensity, symbols, of_time))
    if formula.has(sympy.zoo, sympy.nan):
        return "divides by zero"
    binary = {i for i in counts if network.lowest[i] == 0 and network.highest[i] == 1}
    for index, step in channel.change:
        count = counts[index]
        if index in binary:
            before = 0 if step > 0 else 1
            allowed = (count if before else 1 - count) if abs(step) == 1 else 0
            formula = sympy.expand(formula.subs(count, before) * allowed)
        elif edge := _blocking_edge(network, index, step, formula, count):
            return f"is blocked where {network.names[index]} {edge}, though its rate is not 0 there"
    coefficients: dict[Sparse, Any] = {}
    for powers, coefficient in sympy.Poly(formula, *counts.values()).terms():
        for orders in itertools.product(*(range(min(p, 1), p + 1) for p in powers)):
            key = tuple((index, k) for index, k in zip(counts, orders, strict=True) if k)
            if not any(k > 1 and index in binary for index, k in key):
                weight = math.prod(map(stirling, powers, orders))
                coefficients[key] = coefficients.get(key, 0) + weight * coefficient
    meanings = {symbol: expr for expr, symbol in of_time.items()}
    return {key: from_sympy(c, meanings) for key, c in sorted(coefficients.items()) if c != 0}


def _blocking_edge(network: Network, index: int, step: int, formula: Any, count: Any) -> str | None:
    """Name the edge of the range at which the jump is blocked while ``formula`` is not 0."""
    if step < 0 and network.lowest[index] == 0:
        edge, blocked = "would fall below 0", range(-step)
    elif step > 0 and (cap := int(network.highest[index])) < MAX_COUNT:
        edge, blocked = "would pass its max", range(cap - step + 1, cap + 1)
    else:
        return None
    return edge if any(sympy.expand(formula.subs(count, n)) != 0 for n in blocked) else None


def _expanded_size(expr: Expr) -> tuple[int, float] | None:
    """Bounds on the degree and the number of monomials; None for no polynomial."""
    if not names_in(expr):
        return 0, 1
    if not isinstance(expr, Call):
        return 1, 1
    sizes = [size for size in map(_expanded_size, expr.arguments) if size is not None]
    if len(sizes) < len(expr.arguments):
        return None
    degrees, monomials = zip(*sizes, strict=True)
    match expr:
        case Call("add" | "neg", _):
            return max(degrees), sum(monomials)
        case Call("mul", _):
            return sum(degrees), math.prod(map(float, monomials))
        case Call("div", (_, divisor)) if not names_in(divisor):
            return sizes[0]
        case Call("pow", (_, Number(power))) if power >= 0 and power == int(power):
            # Past either limit the exact figure no longer matters.
            terms, bounded = int(min(monomials[0], 1e6)), int(min(power, MAX_DEGREE + 1))
            return degrees[0] * bounded, math.comb(terms + bounded - 1, bounded)
    return None


def _with_opaque_time(expr: Expr, symbols: dict[str, Any], of_time: dict[Expr, Any]) -> Any:
    """The SymPy form, with each largest function of the time alone as one symbol."""
    placeholders = dict(symbols)

    def hide(node: Expr) -> Expr:
        if has_time(node) and not names_in(node):
            symbol = of_time.setdefault(node, sympy.Dummy())
            placeholders[key := f"#{symbol.dummy_index}"] = symbol
            return Name(key)
        if isinstance(node, Call):
            return Call(node.function, tuple(map(hide, node.arguments)))
        return node

    return to_sympy(hide(expr), placeholders, exact=True)
