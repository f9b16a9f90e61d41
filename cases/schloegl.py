"""Schloegl's bistable reactions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb

from masterbench.case import Case, Question
from masterbench.model import Network, Reaction
from masterbench.problem import Quantity

from ._balls import Law, Passage, State, Times, balanced, column
from ._chain import Chain, counts_to, poisson_reach
from ._evolution import SHALLOW, evolved
from ._long_times import passage_time
from ._process import Kind, Process, on_ladder


@dataclass(frozen=True)
class Schloegl(Process):
    """With these rates the concentrations 0.25 and 4 are stable, and 1.5 lies between them."""

    volume: int = 4
    start: int = 6
    k1: float = 5.75
    k2: float = 1.0
    k3: float = 1.5
    k4: float = 7.375
    high: float = 4.0

    def model(self) -> Network:
        return Network(
            {"A": self.start},
            [
                Reaction("2 A <-> 3 A", "k1 / V", reverse_rate="k2 / V^2"),
                Reaction("0 <-> A", "k3 * V", reverse_rate="k4"),
            ],
            {"k1": self.k1, "k2": self.k2, "k3": self.k3, "k4": self.k4, "V": self.volume},
        )

    def _up(self, n: int) -> arb:
        return arb(self.k1) * n * (n - 1) / self.volume + arb(self.k3) * self.volume

    def _down(self, n: int) -> arb:
        return (arb(self.k2) * (n - 1) * (n - 2) / self.volume**2 + self.k4) * n

    def _jumps(self, n: int) -> Iterator[tuple[State, arb]]:
        yield (n + 1,), self._up(n)
        yield (n - 1,), self._down(n)

    def kind(self, quantity: Quantity) -> Kind:
        return "closed form" if quantity == "stationary" else "ball solve"

    def law(self, times: Times) -> Law:
        most = poisson_reach(self.volume * self.k1 / self.k2, SHALLOW)
        return evolved(Chain(counts_to(most), self._jumps), (self.start,), times)

    def stationary(self) -> Law:
        peak = self.volume * self.k1 / self.k2
        row, rest = balanced(lambda n: self._up(n) / self._down(n + 1), peak)
        return Law(column(range(len(row))), [row], rest)

    def target(self) -> str:
        return f"A >= {round(self.high * self.volume)}"

    def passage(self, times: Times) -> Passage:
        top = round(self.high * self.volume)
        chain = Chain(counts_to(top), self._jumps)
        return passage_time(chain, (self.start,), lambda n: n >= top, times)


def _low(volume: int) -> Schloegl:
    return Schloegl(volume, volume // 4)


def _one_peak(volume: int) -> Schloegl:
    return Schloegl(volume, volume, k1=2, k2=1, k3=1, k4=2)


class SchloeglCase(Case):
    """Schloegl's bistable reactions: 2 A <-> 3 A and 0 <-> A.

    The stationary law has two peaks, and follows from detailed balance. The time to switch from
    the low peak to the high one is exponential in the volume. The transient starts on the divide,
    where the rate equation and every closure about one mean miss the split. With other rates there
    is a single peak, on which the expansions in the volume show their orders.
    """

    name = "schloegl"

    def questions(self) -> Iterator[Question]:
        yield _low(8).ask("stationary", "stationary")
        yield on_ladder("switching-sizes", _low, (32, 64, 128, 256), "first-passage")
        yield Schloegl().ask("from-the-divide", times=(0.125, 0.5), quick=False)
        yield on_ladder("one-peak-sizes", _one_peak, (32, 64, 128, 256), "stationary")
        yield Schloegl().ask("moments", "moments", (0.125, 0.5), quick=False)
        yield _low(4).ask("switching-cdf", "first-passage", (2, 8, 32), quick=False)
        yield _low(256).ask(
            "stationary-tails", "stationary", regime="hard", floor=1e-200, quick=False
        )
