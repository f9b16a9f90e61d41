"""Parse a reaction equation such as ``2 A + B -> 0``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from masterbench.errors import InputError, shorten

from .parser import NAME

MAX_REACTANTS = 170  # 171! overflows a float
MAX_PRODUCTS = 10**9

_ARROW = re.compile("(<-{1,2}>|<=>|[\u2194\u21cc\u21c4]|-{1,2}>|=>|[\u2192\u27f6])")
_TERM = re.compile(rf"(?:([0-9]{{1,12}})(?:\.0*)?\s*\*?\s*)?({NAME})")
_NOTHING = ("", "0", "\u2205", "\u00d8", "\u00f8")


class Equation(NamedTuple):
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    reversible: bool = False

    def __str__(self) -> str:
        arrow = "<->" if self.reversible else "->"
        return f"{_side_text(self.reactants)} {arrow} {_side_text(self.products)}"


def parse_equation(text: str) -> Equation:
    parts = _ARROW.split(text)
    if len(parts) != 3:
        raise InputError(f"an equation needs one arrow, -> or <->; found {len(parts) // 2}")
    left, arrow, right = parts
    reversible = arrow[0] in "<\u2194\u21cc\u21c4"
    return Equation(_parse_side(left), _parse_side(right), reversible)


def _parse_side(text: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    if text.strip() in _NOTHING:
        return counts
    for term in text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None:
            raise InputError(
                f"cannot read {shorten(term.strip())!r} as a term; "
                "write a species with a whole number before it, as in '2 A'"
            )
        counts[match[2]] = counts.get(match[2], 0) + int(match[1] or 1)
    return {name: count for name, count in counts.items() if count}


def _side_text(counts: Mapping[str, int]) -> str:
    return " + ".join(name if n == 1 else f"{n} {name}" for name, n in counts.items()) or "0"
