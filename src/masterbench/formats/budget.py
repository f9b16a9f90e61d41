"""The limit on a model's size once its rules and functions are written out."""

from __future__ import annotations

import graphlib
import re
from collections import Counter
from collections.abc import Mapping

from masterbench.errors import InputError
from masterbench.model.expression import Call, Expr

MAX_TOTAL_NODES = 1_000_000
MAX_NODES_FROM_FUNCTIONS = 250_000  # each is built before it is counted, so this limit is lower


def size_of(expr: Expr) -> int:
    return expr.nodes if isinstance(expr, Call) else 1


class Budget:
    """Stops a short file whose definitions use each other so often that it is huge."""

    def __init__(self, what: str = "rules", limit: int = MAX_TOTAL_NODES) -> None:
        self._what, self._limit, self._left = what, limit, limit

    def spend(self, nodes: int) -> None:
        self._left -= nodes
        if self._left < 0:
            raise InputError(
                f"with its {self._what} written out, the model is past the limit of "
                f"{self._limit:,} parts"
            )

    def counted(self, expr: Expr) -> Expr:
        self.spend(size_of(expr))
        return expr


def require_small_expansion(rules: Mapping[str, object], users: object) -> None:
    """Refuse ``rules`` that grow too large in each other and in ``users``, by counting words."""
    words = {name: Counter(re.findall(r"\w+", str(rule))) for name, rule in rules.items()}
    needs = {name: used.keys() & rules.keys() for name, used in words.items()}
    budget = Budget()
    sizes: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            sizes[name] = sum(n * sizes.get(word, 1) for word, n in words[name].items())
            # Each name or number comes with about one operator.
            budget.spend(2 * sizes[name])
    except graphlib.CycleError:
        return  # the network names the cycle
    budget.spend(2 * sum(sizes.get(word, 0) for word in re.findall(r"\w+", str(users))))
