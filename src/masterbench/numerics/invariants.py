"""What the reactions of a network leave as it is: some counts, or the Poisson form of its law."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from masterbench.model import Network


@lru_cache(maxsize=2)
def fixed_counts(network: Network) -> Mapping[int, int]:
    """The count of each species that starts from one value and never leaves it."""
    start = network.start
    moving = {i for n in network.structure.active for i, _ in network.channels[n].change}
    moving.update(np.flatnonzero(start.poisson).tolist(), *(t.indices for t in start.tables))
    return {i: count for i, count in enumerate(start.fixed.tolist()) if i not in moving}


def stays_poisson(network: Network) -> bool:
    """Whether the counts that are not fixed are independent and Poisson at all times.

    They are if they start so, and no reaction has two of them on one side.
    """
    start, fixed = network.start, fixed_counts(network)
    moving = [index for index in range(len(network.names)) if index not in fixed]
    if start.tables or start.fixed[moving].any() or not network.structure.polynomial:
        return False
    for term in network.structure.terms:
        before = sum(order for index, order in term.orders if index not in fixed)
        if max(before, before + sum(step for _, step in term.change)) > 1:
            return False
    return not network.lowest[moving].any()
