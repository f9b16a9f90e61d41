"""A method's look: its family's colour and a marker of its own, the same in every figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from masterbench.registry import FAMILIES

from .canvas import COLOURS

_MARKERS = ("o", "s", "^", "v", "D", "P", "X", "<", ">", "*", "p", "h", "d", "H")
_PLUG_IN_COLOUR = "#882255"


def family_colour(family: str) -> str:
    return COLOURS[FAMILIES.index(family)] if family in FAMILIES else _PLUG_IN_COLOUR


def method_style(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments for ``Axes.plot``, from a method's facts in the catalog."""
    return {
        "color": family_colour(facts.get("family", "")),
        "marker": _MARKERS[facts.get("place_in_family", 0) % len(_MARKERS)],
        "markersize": 4.5,
        "markeredgewidth": 0.7,
        "linewidth": 0.8,
    }
