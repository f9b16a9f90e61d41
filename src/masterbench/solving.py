"""Put a problem to a method. Every caller goes through ``answer_with``."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from masterbench.answer import Answer, Distribution, Moments
from masterbench.answer_shapes import well_formed
from masterbench.averages import average, weight_of_the_rim
from masterbench.claims import Exact
from masterbench.errors import NotApplicableError, SolveError
from masterbench.method import Method
from masterbench.problem import Problem
from masterbench.registry import get_method
from masterbench.settings import Settings

# Moments weigh the tails, so the law behind them is solved this much tighter.
_TIGHTER_FOR_AVERAGES = 1e-3
_TIGHTEST_FOR_AVERAGES = 1e-12


def answer_with(method: Method | str, problem: Problem, settings: Settings | None = None) -> Answer:
    """The method's answer; raises ``NotApplicableError`` with the reason if it does not apply."""
    method = get_method(method) if isinstance(method, str) else method
    settings = method.configure(settings or Settings())
    if reason := method.refusal(problem, settings):
        raise NotApplicableError(f"{method.name} does not apply: {reason}")
    native = method.native_problem(problem)
    if native is problem:
        return _with_rule_columns(method, problem, _solved(method, problem, settings))
    return _summed(method, problem, native, settings)


def _solved(method: Method, problem: Problem, settings: Settings) -> Answer:
    answer = method.solve(problem, settings)
    try:
        return well_formed(answer, problem)
    except ValueError as fault:
        raise SolveError(f"{method.name} gave no answer to the question: {fault}") from None


def _summed(method: Method, problem: Problem, native: Problem, settings: Settings) -> Answer:
    """An average from the method's law, which is solved again if its tails weigh too much."""
    tightest = min(settings.tol, _TIGHTEST_FOR_AVERAGES)
    tighter = max(settings.tol * _TIGHTER_FOR_AVERAGES, tightest)
    try:
        law = _solved(method, native, replace(settings, tol=tighter))
    except SolveError as error:
        error.answer = None if error.answer is None else average(problem, error.answer)
        raise
    exact = isinstance(method.claim(native, settings), Exact)
    if not exact or law.limit or not isinstance(law, Distribution):
        return average(problem, law)
    doubt = weight_of_the_rim(problem, law, tighter)
    if doubt > settings.tol and tighter > tightest:
        with suppress(SolveError):
            deeper = _solved(method, native, replace(settings, tol=tightest))
            if isinstance(deeper, Distribution) and not deeper.limit:
                law, doubt = deeper, weight_of_the_rim(problem, deeper, tightest)
    if doubt > settings.tol:
        warning = (
            f"the far tails carry weight in this average, so it may be off by a relative "
            f"{doubt:.1g} or more; fsp and uniformization follow them further"
        )
        law = replace(law, limit="tails", warnings=(*law.warnings, warning))
    return average(problem, law)


def _with_rule_columns(method: Method, problem: Problem, answer: Answer) -> Answer:
    """Mark the rules as unknown where a method gives the moments of the species alone."""
    if not isinstance(answer, Moments):
        return answer
    missing = problem.model.output_names[answer.mean.shape[1] :]
    if not missing:
        return answer
    padded = {
        field: np.pad(values, ((0, 0), (0, len(missing))), constant_values=np.nan)
        for field in ("mean", "variance", "mean_error", "variance_error")
        if (values := getattr(answer, field)) is not None
    }
    warning = f"{method.name} gives no moments for the rules {', '.join(missing)}"
    return replace(answer, warnings=(*answer.warnings, warning), **padded)  # type: ignore[arg-type]
