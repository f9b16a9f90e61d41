"""The exponent of a first-passage time among several species, from the path of least action."""

from __future__ import annotations

import math

import numpy as np

from masterbench.answer import FirstPassage
from masterbench.arrays import Floats
from masterbench.errors import SolveError
from masterbench.numerics.jump_rates import JumpRates
from masterbench.numerics.least_action import Escape, least_action
from masterbench.numerics.regions import Region, regions
from masterbench.problem import Problem
from masterbench.settings import Settings

from ._lifetime import LOW_BARRIER

MOST_SPECIES = 12
EXPONENT = {"exponent": "with several species only the exponent of the time is found"}


def escape_exponent(problem: Problem, rates: JumpRates, settings: Settings) -> FirstPassage:
    """The time is e^action, in units of the slowest relaxation in the well."""
    assert problem.target is not None
    network, work = problem.network, [0.0]

    def charge(more: float) -> None:
        work[0] += more
        settings.require_work(work[0], "the search for the path of least action")

    goal = regions(problem.target, network.names)
    descent = rates.relax(network.start.mean)
    if descent is None or _touches(descent, goal):
        cause = "does not come to rest" if descent is None else "runs into the target"
        raise SolveError(
            f"the rate equation {cause}, so there is no barrier to cross; use gth or ssa",
            limit="no-barrier",
        )
    well = descent[-1]
    directions = np.linalg.svd(rates.jumps)[2][: np.linalg.matrix_rank(rates.jumps)]
    growth = np.linalg.eigvals(directions @ rates.jacobian(well) @ directions.T).real
    if not growth.max() < 1e-9 * growth.min():
        raise SolveError(
            "the rate equation stops at a point that is not stable; start nearer to a stable state",
            limit="no-barrier",
        )
    escape = least_action(rates, well, goal, charge)
    log_time = escape.action - math.log(-growth.max())
    doubts = [
        f"only the exponent is right: the time is about exp({escape.action:.4g}) relaxation times. "
        "Its prefactor is unknown, and can be off by a power of the system size"
    ]
    if escape.action < LOW_BARRIER:
        doubts.append("the barrier is too low to trust even the exponent; gth is exact")
    if escape.change > 0.03 * escape.action:
        doubts.append(f"the action is not converged: it last changed by {escape.change:.2g}")
    if _passes_a_well(rates, escape, goal):
        doubts.append("the path passes another stable state, so the exponent may be too large")
    return FirstPassage(
        math.exp(log_time) if log_time < 709 else math.inf,
        log_mean_time=log_time,
        limit="exponent",
        warnings=tuple(doubts),
        details={
            "action": escape.action,
            "action_change": escape.change,
            "well": well.tolist(),
            "arrival": escape.counts[-1].tolist(),
        },
    )


def _touches(points: Floats, goal: list[Region]) -> bool:
    """Whether a point lies in the target, to within half a particle."""
    return any(
        np.all(
            [points @ normal <= level + np.abs(normal).max() / 2 for normal, level in region],
            axis=0,
        ).any()
        for region in goal
    )


def _passes_a_well(rates: JumpRates, escape: Escape, goal: list[Region]) -> bool:
    """Whether the last climb of the path begins in the basin of another stable state."""
    late = int(np.searchsorted(np.cumsum(escape.gains), 0.97 * escape.action))
    descent = rates.relax(escape.counts[late])
    if descent is None or _touches(descent[-1:], goal):
        return False
    return not np.allclose(descent[-1], escape.counts[0], rtol=1e-3, atol=1e-2)
