"""What the two stationary-path methods share: all but the formula for a probability."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from masterbench.answer import Answer, Distribution
from masterbench.arrays import Floats, Ints
from masterbench.averages import average
from masterbench.errors import SolveError
from masterbench.method import Method
from masterbench.model.evaluation import evaluate
from masterbench.problem import Problem
from masterbench.settings import Settings

from ._continuation import Saddle
from ._lost import LOST, name_states
from ._support import State
from ._survey import Survey

MOST_SPECIES = 8
_TRUSTED_SUM = 0.05
_LIKELY = 0.01
_FEW = range(1, 6)
_RECOVERY_TIMES = 3.0
_LARGE_CORRECTION = math.log(2)


class StationaryPathMethod(Method):
    family = "rare event"
    # Averages are listed so that they can be summed over the states whose path was found.
    quantities = ("distribution", "moments", "observable")
    handles = ("networks", "time-dependent rates")
    limits: ClassVar = {
        **LOST,
        "few": "the counts are small or several paths compete, so one path is not enough",
        "long": "the time is so far beyond that of the fastest reaction that no path is affordable",
    }

    @abstractmethod
    def log_probability(self, saddle: Saddle, settings: Settings) -> float:
        """NaN if the formula does not hold at this saddle point."""

    def is_corrected(self, settings: Settings) -> bool:
        return False

    def trace(self, problem: Problem, state: State) -> Floats:
        """The path to ``state`` at the last time, in the columns t, all n, all ln q and all x."""
        return Survey(problem.network, Settings(), 1).trace(problem.times[-1], state)

    def why_not(self, problem: Problem) -> str | None:
        network = problem.network
        if len(network.names) > MOST_SPECIES:
            return (
                f"needs a path for each state, so it takes up to {MOST_SPECIES} species; "
                f"this model has {len(network.names)}"
            )
        if network.start.tables:
            return "needs a fixed or a Poisson start for each species"
        for name, highest in zip(network.names, network.highest, strict=True):
            if highest == 1:
                return f"needs counts that can grow large, but {name} is at most 1"
        if reason := network.structure.why_not_polynomial:
            return f"needs polynomial rates; {reason}"
        return None

    def solve(self, problem: Problem, settings: Settings) -> Answer:
        survey = Survey(problem.network, settings, len(problem.times))
        rows, correction = [], 0.0
        for time in problem.times:
            saddles = survey.at(time)
            if saddles is None:
                rows.append(_start(problem, settings))
                continue
            if not any(saddles.values()):
                raise SolveError(f"no stationary path was found at t = {time:g}", limit="lost")
            row = dict.fromkeys(saddles, math.nan)
            for state, saddle in saddles.items():
                if saddle is not None:
                    row[state] = self.log_probability(saddle, settings)
                    correction = max(correction, abs(saddle.fluctuation))
            rows.append(row)
        states, logs = _aligned(rows)
        law = _with_doubts(problem, states, logs, survey.combs)
        if problem.quantity != "distribution":
            return average(problem, replace(law, probabilities=np.nan_to_num(law.probabilities)))
        if correction > _LARGE_CORRECTION and not self.is_corrected(settings):
            doubt = (
                f"in the tails the Gaussian correction, which this order leaves out, reaches a "
                f"factor of 10^{correction / math.log(10):.1f}; stationary-path-backward has it "
                "at order 1"
            )
            return replace(law, warnings=(*law.warnings, doubt))
        return law


def _start(problem: Problem, settings: Settings) -> dict[State, float]:
    cut = (settings.floor or settings.tol) / 100
    states, probabilities, _ = problem.network.start.tabulate(cut, settings.max_states)
    with np.errstate(divide="ignore"):
        return dict(zip(map(tuple, states.tolist()), np.log(probabilities), strict=True))


def _aligned(rows: Iterable[dict[State, float]]) -> tuple[Ints, Floats]:
    states = sorted({state for row in rows for state in row})
    return np.array(states), np.array([[row.get(s, -math.inf) for s in states] for row in rows])


def _metastable(problem: Problem, states: Ints) -> str | None:
    """A species with listed counts near 0, where it would stay, that has had time to recover."""
    network, time = problem.network, problem.times[-1]
    for index, name in enumerate(network.names):
        terms = [term for term in network.structure.terms if index in dict(term.change)]
        if network.structure.linear or not all(index in dict(term.orders) for term in terms):
            continue
        growth = sum(
            dict(term.change)[index] * float(evaluate(term.coefficient, {}, time))
            for term in terms
            if term.degree == 1
        )
        if growth * time > _RECOVERY_TIMES and states[:, index].min() <= 2:
            return name
    return None


def _with_doubts(problem: Problem, states: Ints, logs: Floats, combs: list[str]) -> Distribution:
    with np.errstate(over="ignore"):
        probabilities = np.exp(logs)
    sums, doubts = np.nansum(probabilities, axis=1), {}
    worst = int(np.argmax(np.abs(sums - 1)))
    if abs(sums[worst] - 1) > _TRUSTED_SUM:
        doubts["few"] = (
            f"the probabilities at t = {problem.times[worst]:g} sum to {sums[worst]:.3g}, and are "
            "not renormalised; expect errors of that size or larger"
        )
    elif combs:
        doubts["few"] = (
            f"long jumps dominate {combs[0]}, so the true law alternates from count to count; one "
            "path gives a smooth law, and single values can be far off"
        )
    elif states[np.nan_to_num(probabilities).max(axis=0) > _LIKELY].max(initial=0) in _FEW:
        doubts["few"] = (
            f"no likely count is above {_FEW[-1]}, and one path needs large counts; expect errors "
            "of several percent or more"
        )
    if (name := _metastable(problem, states)) and not doubts:
        doubts["few"] = (
            f"{name} can die out at any of many times, which one path does not cover, so its last "
            "few counts may be off by a large factor; wkb-real gives the rate of extinction"
        )
    lost = [
        f"at t = {time:g} for {name_states(problem.network, states[np.isnan(row)])}"
        for time, row in zip(problem.times, logs, strict=True)
        if np.isnan(row).any()
    ]
    if lost:
        doubts["lost"] = (
            f"no path was found, or it lies past a caustic, {'; '.join(lost[:5])}"
            f"{' and at later times' * (len(lost) > 5)}. These states have no value, and any "
            "beyond them are left out"
        )
    return Distribution(
        states,
        probabilities,
        log_probabilities=logs,
        limit=next(reversed(doubts), None),
        warnings=tuple(doubts.values()),
        details={"sums": sums.tolist()},
    )
