from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from masterbench.answer import Answer, Distribution, Expectation, Moments
from masterbench.arrays import Floats, Ints
from masterbench.claims import Claim, SizeOrder, StepOrder, Unbiased
from masterbench.errors import SolveError
from masterbench.method import Method
from masterbench.model import Diffusion
from masterbench.model.evaluation import evaluate
from masterbench.model.expression import Expr, Name
from masterbench.model.timeline import switch_times
from masterbench.numerics import diffusions, pilot
from masterbench.numerics.sde import paths
from masterbench.problem import Problem
from masterbench.settings import Option, Settings

from . import _regime
from ._chemical_sde import ChemicalSde
from ._lattice import Lattice, distinct_rows, merged


class Langevin(Method):
    """Sampled paths of the chemical Langevin equation, or of a diffusion.

    The Kramers-Moyal expansion, cut after its second term, is an Ito equation with one noise
    for each direction of jump. It is stepped by the weak trapezoidal scheme, of weak order 2. A
    small pilot ensemble chooses the steps so that their bias stays below the sampling noise. A
    move is cut short at the edge of a count's range, and for a law each path is rounded to the
    nearest state.

    For a network the total variation falls as size^-1/2 and the error of the moments as 1/size;
    for a diffusion only sampling noise is left. Choose it for many species at large counts,
    where its cost does not grow with the counts as that of ssa does. It follows several peaks,
    but gets small counts, extinction and tails wrong, and a stiff model makes it slow.
    Review, section 4.4.
    """

    name = "langevin"
    family = "low noise"
    quantities = ("distribution", "moments", "observable")
    handles = ("networks", "diffusions", "time-dependent rates")
    options: ClassVar = {
        "steps": Option(None, "the number of equal time steps", int, least=1, most=10**7)
    }
    limits = _regime.LIMITS

    def claim(self, problem: Problem, settings: Settings) -> Claim:
        if not isinstance(problem.model, Diffusion):
            return SizeOrder(0.5 if problem.quantity == "distribution" else 1)
        if (steps := settings.options["steps"]) is None:
            return Unbiased()
        return StepOrder(2, {1 / (steps * k): {"steps": steps * k} for k in (1, 2, 4)})

    def solve(self, problem: Problem, settings: Settings) -> Answer:
        model, times = problem.model, problem.times
        process = (
            diffusions.Process(model, times[-1])
            if isinstance(model, Diffusion)
            else ChemicalSde(problem)
        )
        if (steps := settings.options["steps"]) is None:
            plan = pilot.steps_for(process.sde, process.starts, times, process.formulas, settings)
            edges = plan.edges
        else:
            switches = switch_times(process.formulas, times[-1])
            edges = np.unique([*np.linspace(0, times[-1], steps + 1), *times, *switches])
        stops = np.searchsorted(edges, times)
        sums = _Sums()
        blocks = paths(process.sde, process.starts, edges, stops, settings.samples, settings)
        answer = _summed(problem, sums.passing(blocks), settings)
        answer = replace(answer, details={"steps": len(edges) - 1})
        if isinstance(process, ChemicalSde):
            return _regime.checked(answer, problem, process.model, *sums.moments()[:2])
        if process.touches_wall(sums.least, sums.most):
            message = f"{diffusions.AT_WALL}, where the steps leave a bias; compare fokker-planck"
            return _regime.warned(answer, "edge", message)
        return answer


class _Sums:
    """Running moments of blocks that are indexed by time, column and path."""

    def __init__(self) -> None:
        self._count, self._origin, self._powers = 0, np.zeros(0), np.zeros(1)
        self.least, self.most = math.inf, -math.inf

    def add(self, block: Floats) -> None:
        if not self._count:
            self._origin = np.median(block, axis=2, keepdims=True)
        self._count += block.shape[2]
        gaps = block - self._origin
        squares = gaps * gaps
        powers = [p.sum(axis=2) for p in (gaps, squares, squares * gaps, squares * squares)]
        self._powers = self._powers + np.array(powers)
        self.least, self.most = min(self.least, block.min()), max(self.most, block.max())

    def passing(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        for block in blocks:
            self.add(block)
            yield block

    def moments(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean, the variance and their standard errors."""
        count = self._count
        first, second, third, fourth = self._powers / count
        spread = (second - first**2).clip(0)
        fourth = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
        variance = spread * count / max(count - 1, 1)
        errors = np.sqrt(variance / count), np.sqrt((fourth - spread**2).clip(0) / count)
        return self._origin[..., 0] + first, variance, *errors


def _summed(problem: Problem, blocks: Iterator[Floats], settings: Settings) -> Answer:
    model, samples = problem.model, settings.samples
    if problem.quantity == "distribution":
        if not isinstance(model, Diffusion):
            return _frequencies(Lattice(model), blocks, settings)
        diffusions.require_room(problem.times, settings)
        return diffusions.histogram(np.concatenate([block[:, 0] for block in blocks], axis=1))
    formulas: list[Expr] = [*map(Name, model.names), *getattr(model, "rules", {}).values()]
    sums, times = _Sums(), np.array(problem.times)[:, None]
    for block in blocks:
        counts = dict(zip(model.names, block.transpose(1, 0, 2), strict=True))
        values = [
            np.broadcast_to(evaluate(formula, counts, times), block[:, 0].shape)
            for formula in (formulas if problem.observable is None else [problem.observable])
        ]
        sums.add(np.stack(values, axis=1))
    mean, variance, mean_error, variance_error = sums.moments()
    if problem.observable is not None:
        return Expectation(mean[:, 0], mean_error[:, 0], samples=samples)
    return Moments(mean, variance, mean_error, variance_error, samples=samples)


def _frequencies(lattice: Lattice, blocks: Iterator[Floats], settings: Settings) -> Distribution:
    states: list[Ints] = []
    counts: list[Floats] = []
    for block in blocks:
        if abs(block).max() > 2.0**62:
            message = "the counts pass 4e18; the process seems to explode"
            raise SolveError(message, limit="explosion")
        for row, positions in enumerate(block):
            found = lattice.nearest(lattice.coordinates(positions.T))
            weights = np.ones(len(found))
            if row < len(states):
                found, weights = (
                    np.concatenate([states[row], found]),
                    np.append(counts[row], weights),
                )
            distinct, place = distinct_rows(found)
            states[row : row + 1], counts[row : row + 1] = (
                [distinct],
                [np.asarray(np.bincount(place, weights), float)],
            )
        if max(map(len, states)) > settings.max_states:
            message = f"the paths visit more than the limit of {settings.max_states:,} states"
            raise SolveError(f"{message}; ask for --quantity moments", limit="states")
    distinct, rows = merged(states, counts)
    return Distribution(distinct, rows / settings.samples, samples=settings.samples)
