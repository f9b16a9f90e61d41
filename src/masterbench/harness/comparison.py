"""Put one problem to many methods in a killable worker, within a budget of time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from masterbench.answer import Answer, Distribution
from masterbench.averages import average
from masterbench.case import Question, Reference
from masterbench.claims import Exact
from masterbench.errors import InputError, SolveError
from masterbench.method import Method
from masterbench.problem import Problem
from masterbench.registry import get_method
from masterbench.settings import Settings
from masterbench.solving import answer_with
from masterbench.timing import COMPILE_CLOCK, compiling, timed

from .answer_files import pack
from .catalog import Entry
from .cell import Outcome, bare_outcome, describe_claim, examine
from .profiles import Profile
from .verdict import at_limit
from .worker import Limits, Worker, WorkerError, WorkerTimeoutError

Result = TypeVar("Result")

# The limits that a comparison adds to each method's own.
LIMITS = {
    "budget": "the method did not finish within its share of the time budget",
    "unchecked": "the method gave an answer, but no reference is within reach to check it by",
}

_FIRST_CHOICES = ("fsp", "gth", "uniformization")
_TIGHTEST = 1e-12
_MOST_REFERENCE_STATES = 1_000_000
_SHARE_OF_REFERENCE = 1 / 3
_WORK_A_SECOND = 5e8  # half of what a second holds, as a solve is run twice to time it warm


class Found(NamedTuple):
    """A reference and the method behind it, or None and the reason."""

    reference: Reference | None
    origin: str


@dataclass(frozen=True)
class Contest:
    """What every method is asked."""

    problem: Problem
    tol: float
    samples: int
    seed: int


class Comparison:
    """Compiling and starting up do not count against the ``budget``, which is in seconds."""

    def __init__(self, contest: Contest, worker: Worker, budget: float) -> None:
        self.contest, self.worker, self.left = contest, worker, budget

    def refusal(self, entry: Entry) -> Outcome | None:
        """The outcome of a method that cannot take part."""
        if entry.failure:
            return bare_outcome(*entry.failure)
        try:
            reason = self.worker.call(Limits(60), _refusal, entry, self.contest.problem)
        except WorkerError as error:
            return _failed(error)
        return bare_outcome("not-applicable", reason) if reason else None

    def find_reference(self, entries: Sequence[Entry]) -> Found:
        """The answer of the first exact method that bounds its error well below the tolerance."""
        ranked = sorted(entries, key=lambda e: (*_FIRST_CHOICES, e.name).index(e.name))
        reserve = self.left * (1 - _SHARE_OF_REFERENCE)
        causes = []
        for entry in (entry for entry in ranked if entry.name != "auto"):
            if self.left <= reserve:
                break
            try:
                found = self._within(self.left - reserve, _bounded, entry)
            except WorkerError as error:
                found = str(_failed(error).row["reason"])
            if isinstance(found, Reference):
                return Found(found, entry.name)
            causes += [f"{entry.name}: {found}"] if found else []
        return Found(None, causes[0] if causes else "no method that applies bounds its error")

    def outcome(self, entry: Entry, reference: Reference | None, still_to_run: int) -> Outcome:
        # Most methods need far less than an equal share, so each may take several.
        share = self.left * 4 / (still_to_run + 3)
        try:
            if reference is None:
                return self._within(share, _unchecked, entry)
            return self._within(share, _examined, entry, reference)
        except WorkerError as error:
            return _failed(error)

    def _within(self, seconds: float, task: Callable[..., Result], *arguments: Any) -> Result:
        work = max(seconds * _WORK_A_SECOND, 1.0)
        limits = Limits(max(seconds, 0.1))
        try:
            result, spent = self.worker.call(limits, _clocked, task, self.contest, work, *arguments)
        except WorkerTimeoutError:
            self.left -= seconds
            raise
        self.left = max(self.left - spent, 0.0)
        answer: Result = result
        return answer


def _failed(error: WorkerError) -> Outcome:
    if isinstance(error.cause, InputError):
        return bare_outcome("error", str(error.cause))
    if not isinstance(error, WorkerTimeoutError):
        return bare_outcome("error", str(error))
    outcome = bare_outcome("limit", f"{LIMITS['budget']}; raise --budget")
    outcome.row["limit"] = "budget"
    return outcome


# What follows runs in the worker.


def _clocked(task: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    started = time.perf_counter() - COMPILE_CLOCK.seconds
    result = task(*arguments)
    return result, time.perf_counter() - COMPILE_CLOCK.seconds - started


def _method(entry: Entry) -> Method:
    with compiling():
        return get_method(entry.name, [entry.plugin] if entry.plugin else [])


def _refusal(entry: Entry, problem: Problem) -> str | None:
    return _method(entry).refusal(problem, Settings())


def _bounded(contest: Contest, work: float, entry: Entry) -> Reference | str:
    """A reference, or why this method gives none; that is empty if it claims no exactness."""
    method, problem = _method(entry), contest.problem
    # Only the error of a law has a bound, so an average is summed from a much tighter law.
    averaged = problem.quantity in ("moments", "observable")
    asked = Problem(problem.model, "distribution", problem.times) if averaged else problem
    settings = Settings(max_work=work, max_states=_MOST_REFERENCE_STATES)
    if method.refusal(asked, settings):
        return ""
    if not isinstance(method.claim(asked, method.configure(settings)), Exact):
        return ""
    cause = ""
    for tighter in (1e-6, 1e-3) if averaged else (1e-3, 0.1):
        tol = max(contest.tol * tighter, min(_TIGHTEST, contest.tol / 10), 1e-15)
        try:
            answer = answer_with(method, asked, replace(settings, tol=tol))
        except SolveError as error:
            cause = str(error)
            continue
        if answer.error_bound is None or answer.limit is not None:
            return ""
        bound = answer.error_bound
        exact = _averaged(problem, answer, bound) if averaged else answer
        return Reference(exact, "bounded solve", floor=max(100 * bound, 1e-300))
    return cause


def _averaged(problem: Problem, law: Answer, bound: float) -> Answer:
    """The average, allowing for ``bound`` of mass as far out as the law reaches."""
    points = law.states if isinstance(law, Distribution) else np.ones(1)
    reach = float(np.ptp(points, axis=0).max()) + 1
    return replace(average(problem, law), error_bound=min(bound * reach**2, math.sqrt(bound)))


def _examined(contest: Contest, work: float, entry: Entry, reference: Reference) -> Outcome:
    question = Question("", contest.problem, lambda: reference, tol=contest.tol)
    profile = Profile("compare", contest.samples, work, math.inf, 0.02, (), sweep_all=False)
    return examine(
        _method(entry), lambda _: (question, reference), profile, contest.seed, sweep=False
    )


def _unchecked(contest: Contest, work: float, entry: Entry) -> Outcome:
    method, problem = _method(entry), contest.problem
    settings = Settings(tol=contest.tol, samples=contest.samples, seed=contest.seed, max_work=work)
    claim = method.claim(method.native_problem(problem), method.configure(settings))
    try:
        answer, seconds, compiled = timed(lambda: answer_with(method, problem, settings), 0.02)
    except SolveError as error:
        outcome = bare_outcome(*at_limit(method, error.limit, str(error))[:2])
        outcome.row["limit"] = error.limit
        return outcome
    notice = "; ".join(answer.warnings)
    outcome = bare_outcome("limit", notice if answer.limit else LIMITS["unchecked"])
    outcome.answer = pack(answer)
    outcome.row |= {
        "limit": answer.limit or "unchecked",
        "claim": describe_claim(claim),
        "error_bound": answer.error_bound,
        "samples": answer.samples,
        "seconds": seconds,
        "compile_seconds": compiled,
        "warnings": notice,
    }
    return outcome
