"""Diffusion on a graph."""

from __future__ import annotations

from collections.abc import Iterator

from masterbench.case import Case, Question

from ._hopping import KITE, Hopping
from ._swing import Swing


class NetworkDiffusionCase(Case):
    """Particles hop between the sites of a graph, at rates that differ from site to site.

    From a Poisson start the sites stay independent and Poisson, with means that obey the discrete
    diffusion equation. From a fixed start the law is a sum of multinomial ones, and the sites are
    anticorrelated. In the hard regime one site is left a thousand times as fast as the others.
    """

    name = "network-diffusion"

    def questions(self) -> Iterator[Question]:
        yield Hopping().ask("poisson-start", times=(0.25, 1))
        kite = Hopping(KITE, (1, 0.5, 2, 0.25), (3, 0, 0, 2), poisson=False)
        yield kite.ask("fixed-start", times=(0.25, 1), quick=False)
        yield kite.ask("moments", "moments", (0.25, 1), quick=False)
        yield Hopping(swing=Swing(0.9)).ask("periodic", times=(0.5, 2), quick=False)
        yield Hopping(rates=(1, 1000, 0.5), start=(8, 4, 0), poisson=False).ask(
            "stiff", times=(0.001, 2), regime="hard", quick=False
        )
