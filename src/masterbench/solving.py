"""Put a problem to a method. Every caller goes through ``answer_with``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from masterbench.answer import Answer, Moments
from masterbench.averages import average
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
        return _with_rule_columns(method, problem, method.solve(problem, settings))
    tighter = max(settings.tol * _TIGHTER_FOR_AVERAGES, min(settings.tol, _TIGHTEST_FOR_AVERAGES))
    try:
        law = method.solve(native, replace(settings, tol=tighter))
    except SolveError as error:
        error.answer = None if error.answer is None else average(problem, error.answer)
        raise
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
