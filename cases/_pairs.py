"""The exact law of ``2 A -> 0`` and of ``2 A -> A``.

If a reaction leaves ``k`` particles, put ``x = 1 + (1 + k) (z - 1)`` in the generating
function. Its slope then obeys Legendre's equation, and mode ``l`` fades at ``mu l (l + 1)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from flint import arb, arb_poly

from masterbench.model import Network, Reaction

from ._balls import DEEPEST, Law, Times, by_ratios, coefficients, column, total
from ._process import Process, starting

_NEGLIGIBLE = arb(DEEPEST) * 1e-20


@dataclass(frozen=True)
class PairReaction(Process):
    """Two particles meet at the propensity ``mu A (A - 1)``, and ``left`` of them remain."""

    mu: float = 1.0
    start: float = 20
    poisson: bool = False

    left: ClassVar[int]

    def model(self) -> Network:
        return Network(
            {"A": starting(self.start, self.poisson)},
            [Reaction("2 A -> A" if self.left else "2 A -> 0", "mu")],
            {"mu": self.mu},
        )

    def law(self, times: Times) -> Law:
        stretch, mu = 1 + self.left, arb(self.mu)
        x = arb_poly([1 - stretch, stretch])
        if self.poisson:
            modes, slack = _poisson_modes(arb(self.start), stretch, mu * min(times))
        else:
            modes, slack = _fixed_modes(int(self.start), stretch), arb(0)
        rows = []
        for time in times:
            faded = [b * (-mu * time * n * (n + 1)).exp() for n, b in enumerate(modes)]
            # The coefficients of P_l(x) sum to less than 6^l in absolute value.
            while len(faded) > 1 and abs(faded[-1]) * arb(6) ** len(faded) < _NEGLIGIBLE:
                slack += _NEGLIGIBLE * 2
                faded.pop()
            row = coefficients(_legendre_sum(faded, x).integral(), len(modes) + 1)
            row[0] = 1 - total(row)
            rows.append(row)
        return Law(column(range(len(modes) + 1)), rows, slack, slack)


def _fixed_modes(count: int, stretch: int) -> list[arb]:
    """The Legendre coefficients of ``count z^(count - 1)``."""
    power = count - 1
    if stretch == 2:
        weights = by_ratios(arb(1), lambda n: arb(power - n) / (power + n + 2), count)
    else:
        weights = [arb(0)] * count
        first = arb(count) / (count + power % 2) if count else arb(0)
        for n in range(power % 2, count, 2):
            weights[n], first = first, first * (power - n) / (power + n + 3)
    return [(2 * n + 1) * weight for n, weight in enumerate(weights)]


def _poisson_modes(mean: arb, stretch: int, age: arb) -> tuple[list[arb], arb]:
    """Those of ``mean exp(mean (z - 1))``, and a bound on the rest from ``mu t = age`` on."""
    s = mean / stretch
    growth = 2.5 if stretch == 1 else 6  # its l-th power bounds the coefficients of P_l(x)

    def bessel(n: int) -> arb:
        return s.bessel_i(n + 0.5) * (arb.pi() / (2 * s)).sqrt() * (-s).exp() * mean

    # The spherical Bessel functions fall by s / (2l + 3) or more from one mode to the next.
    top, size = 0, mean
    while True:
        ratio = s * growth * (-2 * age * (top + 1)).exp() / (2 * top + 1)
        if size < _NEGLIGIBLE and ratio < 0.5:
            break
        top, size = top + 1, size * ratio
    falling = [bessel(top + 1), bessel(top)]
    for n in range(top, 0, -1):
        falling.append(falling[-2] + (2 * n + 1) * falling[-1] / s)
    return [(2 * n + 1) * value for n, value in enumerate(falling[:0:-1])], 2 * size


def _legendre_sum(weights: Sequence[arb], x: arb_poly) -> arb_poly:
    """Clenshaw's recurrence, with whole factors: term ``l`` is ``(l! P_l) / l!``."""
    later, last = arb_poly(), arb_poly()
    for n in reversed(range(len(weights))):
        step = later * (x * (2 * n + 1)) - last * (n + 1) ** 2
        later, last = step + weights[n] / arb.fac_ui(n), later
    return later
