"""How states without a value are reported."""

from __future__ import annotations

from masterbench.arrays import Ints
from masterbench.model import Network

LOST = {"lost": "for some states the path was not found, or lies past a caustic"}
_MOST_NAMED = 8


def name_states(network: Network, states: Ints) -> str:
    """As in ``A = 3, 4`` or ``(A, B) = (0, 1), (0, 2) and 12 more``."""
    form = "{}" if len(network.names) == 1 else "({})"
    named = (form.format(", ".join(map(str, state))) for state in states[:_MOST_NAMED].tolist())
    more = f" and {len(states) - _MOST_NAMED:,} more" if len(states) > _MOST_NAMED else ""
    return f"{form.format(', '.join(network.names))} = {', '.join(named)}{more}"
