"""The operator as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .evaluation import to_text
from .expression import Call, Expr, names_in
from .functions import OPERATORS
from .operator import ONE, Operator, Part

_LATEX_ESCAPES = str.maketrans({"_": r"\_"})


def as_text(operator: Operator) -> str:
    """As in ``mu * a_A^2 - mu * c_A^2 * a_A^2``."""

    def factor(expr: Expr) -> str:
        loose = isinstance(expr, Call) and expr.function in OPERATORS and expr.function != "mul"
        return f"({to_text(expr)})" if loose else to_text(expr)

    def power(letter: str, name: str, exponent: int) -> str:
        return f"{letter}_{name}" + ("" if exponent == 1 else f"^{exponent}")

    return _sum_of_parts(operator, "{:.15g}".format, factor, power, " * ")


def as_latex(operator: Operator) -> str:
    import sympy

    from .symbolic import TIME, to_sympy

    def latex(formula: Any) -> str:
        return str(sympy.latex(formula, symbol_names={TIME: "t"}))

    def factor(expr: Expr) -> str:
        formula = to_sympy(expr, {name: sympy.Symbol(name) for name in names_in(expr)})
        compound = formula.is_Add or formula.could_extract_minus_sign() or formula.is_number
        return rf"\left({latex(formula)}\right)" if compound else latex(formula)

    def number(value: float) -> str:
        digits, _, exponent = f"{value:.15g}".partition("e")
        return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits

    def power(letter: str, name: str, exponent: int) -> str:
        label = rf"{letter}_{{\mathrm{{{name.translate(_LATEX_ESCAPES)}}}}}"
        return label + ("" if exponent == 1 else f"^{{{exponent}}}")

    return _sum_of_parts(operator, number, factor, power, r" \, ")


def _sum_of_parts(
    operator: Operator,
    number: Callable[[float], str],
    factor: Callable[[Expr], str],
    power: Callable[[str, str, int], str],
    times: str,
) -> str:
    def term(part: Part) -> str:
        pieces = [] if part.factor == ONE else [factor(part.factor)]
        for letter, powers in (("c", part.creation), ("a", part.annihilation)):
            pieces += [power(letter, operator.names[index], n) for index, n in powers]
        if abs(part.weight) != 1 or not pieces:
            pieces.insert(0, number(abs(float(part.weight))))
        return (" - " if part.weight < 0 else " + ") + times.join(pieces)

    text = "".join(map(term, operator.parts))
    return ("-" if text.startswith(" - ") else "") + text[3:] if text else "0"
