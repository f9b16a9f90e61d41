"""Diffusion on a graph, with decay."""

from __future__ import annotations

from collections.abc import Iterator

from masterbench.case import Case, Question

from ._hopping import KITE, Hopping


class DiffusionDecayCase(Case):
    """Particles hop between the sites of a graph, and decay: A -> 0.

    The perturbation series in the decay is a chain of vertices, which sums to the factor
    exp(-mu t) on the means of pure diffusion. In the hard regime nearly every particle is gone,
    and the states with survivors lie deep in the tail.
    """

    name = "diffusion-decay"

    def questions(self) -> Iterator[Question]:
        yield Hopping(decay=0.75).ask("moments", "moments", (0.25, 1))
        yield Hopping(decay=0.75).ask("poisson-start", times=(0.25, 1), quick=False)
        kite = Hopping(KITE, (1, 0.5, 2, 0.25), (3, 0, 0, 2), poisson=False, decay=0.75)
        yield kite.ask("fixed-start", times=(0.25, 1), quick=False)
        yield Hopping(start=(4, 0, 1), poisson=False, decay=4).ask(
            "survivors", times=(1, 3), regime="hard", floor=1e-30, quick=False
        )
