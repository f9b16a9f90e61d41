"""What a method promises on a problem. The harness tests each promise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

# "error" is the total variation of a law, and otherwise the worst relative error.
Metric = Literal["error", "mean_error", "variance_error", "tail_log_error"]


@dataclass(frozen=True)
class Exact:
    """The error is at most ``tol``, and no more than ``error_bound`` where there is one.

    With ``tails``, a ``floor`` is honoured too. Without it, a floor is refused.
    """

    tails: bool = False


@dataclass(frozen=True)
class Unbiased:
    """The answer differs from the exact one by sampling noise alone."""


@dataclass(frozen=True)
class StepOrder:
    """The error falls as ``step ** order``.

    ``ladder`` maps each step, coarse to fine, to the options that give it. Errors that are lost
    in rounding or in sampling noise do not enter the slope; a sampler can ask for the
    ``samples`` that it needs to see past the noise.
    """

    order: float
    ladder: Mapping[float, Mapping[str, Any]]
    metric: Metric = "error"
    samples: int | None = None


@dataclass(frozen=True)
class SizeOrder:
    """The error falls as ``system size ** -order``, on questions that have a ladder of sizes."""

    order: float
    metric: Metric = "error"


@dataclass(frozen=True)
class Approximate:
    """No promise on this problem, for the reason under ``limit`` in the method's ``limits``.

    The error is still measured and shown.
    """

    limit: str


Claim = Exact | Unbiased | StepOrder | SizeOrder | Approximate
