"""The row for t = 0 in a diffusion's law, where the law is a point and no method has a density."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from masterbench.answer import Answer, Density
from masterbench.averages import cell_widths
from masterbench.method import Method
from masterbench.model import Diffusion
from masterbench.problem import Problem
from masterbench.settings import Settings
from masterbench.solving import answer_with


def after_the_start(problem: Problem) -> Problem:
    """The problem without t = 0, if it asks for a diffusion's law then and at later times."""
    is_density = isinstance(problem.model, Diffusion) and problem.quantity == "distribution"
    if is_density and len(problem.times) > 1 and problem.times[0] == 0:
        return replace(problem, times=problem.times[1:])
    return problem


def answer_from_the_start(method: Method, problem: Problem, settings: Settings) -> Answer:
    """As ``answer_with``, but a diffusion's method is asked for its later times only."""
    asked = after_the_start(problem)
    later = answer_with(method, asked, settings)
    if asked is problem:
        return later
    assert isinstance(later, Density)
    start = problem.diffusion.start
    law = _with_first_row(_reaching(later, start), start)
    note = (
        f"at t = 0 the law is the point {problem.diffusion.variable} = {start:g}, which has "
        "no density; that row has all its mass on the nearest points of the grid"
    )
    return replace(law, warnings=(*law.warnings, note))


def _reaching(law: Density, point: float) -> Density:
    """The law, with empty cells added if its grid does not hold ``point``."""
    ends = law.grid if law.edges is None else law.edges
    if ends[0] <= point <= ends[-1]:
        return law
    below = point < ends[0]
    last, inner = ends[:2] if below else ends[:-3:-1]
    step = np.copysign(min(abs(last - inner), abs(point - last) / 3), point - last)
    # Point values need a 0 next to the old end, or its mass would spread across the gap.
    added = [last + step, point - step, point] if law.edges is None else [point - step]
    ends = np.sort(np.concatenate([ends, added, [point + step]]))
    more = (len(added) + 1, 0) if below else (0, len(added) + 1)
    errors = law.standard_errors
    return replace(
        law,
        grid=ends if law.edges is None else (ends[1:] + ends[:-1]) / 2,
        edges=None if law.edges is None else ends,
        density=np.pad(law.density, ((0, 0), more)),
        standard_errors=None if errors is None else np.pad(errors, ((0, 0), more)),
    )


def _with_first_row(law: Density, point: float) -> Density:
    """The two neighbours of ``point`` share its mass so that the mean is right; a cell has all."""
    ends = law.grid if law.edges is None else law.edges
    left = min(int(np.searchsorted(ends, point, side="right")) - 1, len(ends) - 2)
    masses = np.zeros(len(law.grid))
    if law.edges is None:
        share = (point - ends[left]) / (ends[left + 1] - ends[left])
        masses[left : left + 2] = 1 - share, share
    else:
        masses[left] = 1
    errors = law.standard_errors
    return replace(
        law,
        density=np.vstack([masses / cell_widths(law), law.density]),
        standard_errors=None if errors is None else np.pad(errors, ((1, 0), (0, 0))),
    )
