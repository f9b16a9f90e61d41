"""A problem is a model and a question about it. It is all that a method gets to see."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from masterbench.errors import InputError, shorten, unknown
from masterbench.model import Diffusion, Model, Network
from masterbench.model.expression import Call, Expr, has_time
from masterbench.model.functions import CONDITIONS
from masterbench.model.values import Value, place

Quantity = Literal[
    "distribution", "moments", "stationary", "quasi-stationary", "first-passage", "observable"
]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
TIMED: tuple[Quantity, ...] = ("distribution", "moments", "observable")
MAX_TIMES = 100_000


@dataclass(frozen=True, eq=False)
class Problem:
    """Build one with ``pose``. The process starts at time 0, and ``times`` rise strictly.

    ``target`` is the set to reach in ``first-passage``, where ``times`` (if any) ask for the
    chance to have arrived. In ``quasi-stationary`` it is the set to avoid; without one, the
    states in which nothing can fire are avoided.
    """

    model: Model
    quantity: Quantity
    times: tuple[float, ...] = ()
    target: Expr | None = None
    observable: Expr | None = None

    @property
    def network(self) -> Network:
        if not isinstance(self.model, Network):
            raise TypeError("the model is a diffusion, not a network")
        return self.model

    @property
    def diffusion(self) -> Diffusion:
        if not isinstance(self.model, Diffusion):
            raise TypeError("the model is a network, not a diffusion")
        return self.model


def pose(
    model: Model,
    quantity: str = "distribution",
    times: float | Iterable[float] = (),
    *,
    target: Value | None = None,
    observable: Value | None = None,
) -> Problem:
    """Check a question against its model. The times are sorted, and each is kept once."""
    if quantity not in QUANTITIES:
        raise unknown("quantity", quantity, QUANTITIES)
    grid = _checked_times(times)
    if quantity in TIMED and not grid:
        raise InputError(f"the quantity {quantity} needs a time (--time)")
    if quantity in ("stationary", "quasi-stationary") and grid:
        raise InputError(f"the {quantity} law has no time; leave out --time")
    if quantity == "first-passage" and target is None:
        raise InputError('first-passage needs a target, as in --target "A == 0"')
    if target is not None and quantity not in ("first-passage", "quasi-stationary"):
        raise InputError("a target goes with --quantity first-passage or quasi-stationary")
    if (quantity == "observable") != (observable is not None):
        raise InputError('--quantity observable and a formula (--observable "A^2") go together')
    with place("target"):
        condition = None if target is None else _checked_target(model, target)
    with place("observable"):
        formula = None if observable is None else model.expression(observable)
    return Problem(model, quantity, grid, condition, formula)


def _checked_times(times: float | Iterable[float]) -> tuple[float, ...]:
    given = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    if len(given) > MAX_TIMES:
        raise InputError(f"{len(given):,} times are past the limit of {MAX_TIMES:,}")
    grid = set()
    for time in given:
        try:
            value = float(time)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"a time must be a number, not {shorten(time)!r}") from None
        if not 0 <= value < math.inf:
            raise InputError(f"a time must be finite and not negative, not {time}")
        grid.add(value + 0.0)
    return tuple(sorted(grid))


def _checked_target(model: Model, target: Value) -> Expr:
    condition = model.expression(target)
    if has_time(condition):
        raise InputError("is a set of states, so it cannot depend on the time")
    if not isinstance(condition, Call) or condition.function not in CONDITIONS:
        raise InputError('must be a condition on the state, such as "A == 0"')
    return condition
