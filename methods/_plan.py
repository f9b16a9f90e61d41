"""The order in which ``auto`` tries the methods."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from masterbench.errors import SolveError
from masterbench.model import Diffusion, Network
from masterbench.model.expression import names_in
from masterbench.problem import TIMED, Problem
from masterbench.settings import Settings

_TRIAL_WORK = 1e8
_FEWEST_TICKS_IF_STIFF = 1e5
_WORK_OF_IMPLICIT_STEPS = 3e8


class Choice(NamedTuple):
    """``work`` caps a trial. ``may_be_bettered`` goes on after an answer that has a doubt."""

    name: str
    reason: str
    work: float | None = None
    may_be_bettered: bool = True
    samples: bool = False


def sampler_for(problem: Problem) -> Choice:
    name = "langevin" if isinstance(problem.model, Diffusion) else "ssa"
    return Choice(name, "no exact method is within reach", samples=True)


def exact_choices(
    problem: Problem, settings: Settings, failures: list[SolveError]
) -> Iterator[Choice]:
    """The candidates in order. The caller adds each of their ``failures`` as it goes."""
    if isinstance(problem.model, Diffusion):
        yield Choice("fokker-planck", "the Fokker-Planck equation is exact for a diffusion")
    elif problem.quantity in TIMED:
        yield from _in_time(problem, settings, failures)
    else:
        yield Choice("gth", "elimination without subtraction stays right however slow the process")
        if problem.quantity == "first-passage":
            yield Choice("backward-ode", "the backward equation needs no elimination")
        else:
            yield Choice("spin", "the generator is a sum of Kronecker products")
            yield Choice("eigen", "an eigenvector needs no elimination")


def _in_time(problem: Problem, settings: Settings, failures: list[SolveError]) -> Iterator[Choice]:
    network = problem.network
    closed = Choice("moment-closure", "the moment equations of a linear network are closed")
    if problem.quantity == "moments" and _plainly_linear(network):
        yield closed
    if network.resets:
        yield Choice("fsp", "the model has events")
    elif network.time_dependent:
        yield Choice("fsp", "the rates change with time", may_be_bettered=False)
    else:
        yield from _at_constant_rates(settings, failures)
    if not network.resets:
        if problem.quantity == "moments":
            yield closed
        yield Choice("characteristics", "a linear process is solved along its characteristics")
        if not any(error.limit == "states" for error in failures):
            yield Choice("ode", "implicit steps cope with stiffness")


def _at_constant_rates(settings: Settings, failures: list[SolveError]) -> Iterator[Choice]:
    from .matrix._lookout import TooMuchWorkError

    series = Choice("uniformization", "the rates are constant and not stiff", may_be_bettered=False)
    before = len(failures)
    yield series._replace(work=_TRIAL_WORK)
    if len(failures) == before or not isinstance(trial := failures[-1], TooMuchWorkError):
        # It is out of states. Run in full, it says so in its own words.
        yield series
        return
    squaring = Choice("squaring", f"{trial.ticks:.0e} ticks on few states favour squaring")
    if trial.ticks > _FEWEST_TICKS_IF_STIFF:
        dense = math.log2(trial.ticks) * trial.states**3 / 8
        if dense < min(trial.work, math.inf if settings.floor else _WORK_OF_IMPLICIT_STEPS):
            yield squaring
        if settings.floor is None:
            yield Choice("fsp", "the model may be stiff", may_be_bettered=False)
            return
    yield series
    if failures[-1].limit == "work":
        yield squaring if settings.floor else Choice("fsp", "the series is too long")


def _plainly_linear(network: Network) -> bool:
    """Whether that shows without algebra, which would be slower than most solves."""
    return not network.structure.capped and all(
        channel.rate is not None
        and not names_in(channel.rate)
        and sum(order for _, order in channel.reactants) <= 1
        for channel in network.channels
    )
