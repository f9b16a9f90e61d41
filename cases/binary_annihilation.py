"""2 A -> 0."""

from __future__ import annotations

from collections.abc import Iterator

from masterbench.case import Case, Question

from ._pairs import PairReaction
from ._process import on_ladder


class BinaryAnnihilation(PairReaction):
    left = 0


def _in_volume(size: int) -> BinaryAnnihilation:
    return BinaryAnnihilation(1 / size, size, poisson=True)


class BinaryAnnihilationCase(Case):
    """Particles annihilate in pairs: 2 A -> 0, at the propensity mu A (A - 1).

    The simplest non-linear process, and the main example of Weber and Frey. Its law is a series
    in Legendre polynomials that cancels by over a hundred digits. The rates span five decades
    from Poisson(250), and the Poisson representation has imaginary noise, which goes wrong at
    long times: the start from Poisson(1) exposes that.
    """

    name = "binary-annihilation"

    def questions(self) -> Iterator[Question]:
        yield BinaryAnnihilation().ask("fixed-start", times=(0.02, 0.1, 0.5))
        crowd = BinaryAnnihilation(start=250, poisson=True)
        yield crowd.ask("poisson-250", times=(0.001, 0.1, 1), regime="hard")
        yield BinaryAnnihilation(start=5, poisson=True).ask(
            "poisson-5", times=(0.02, 0.08), quick=False
        )
        sparse = BinaryAnnihilation(start=1, poisson=True)
        yield sparse.ask("poisson-1-moments", "moments", (0.2, 1, 5))
        sizes, times = (16, 32, 64, 128), (0.25, 0.5)
        yield on_ladder("sizes", _in_volume, sizes, times=times)
        yield on_ladder("moments-sizes", _in_volume, sizes, "moments", times)
        yield BinaryAnnihilation(start=100).ask(
            "tails", times=(0.0002, 0.05), regime="hard", floor=1e-200
        )
        yield BinaryAnnihilation().ask("moments", "moments", (0.02, 0.1, 0.5), quick=False)
        yield BinaryAnnihilation(start=5).ask("odd-start", times=(0.1, 1), quick=False)
        yield crowd.ask(
            "poisson-250-tails", times=(0.001, 0.1, 1), regime="hard", floor=1e-100, quick=False
        )
        yield BinaryAnnihilation(start=450).ask(
            "fixed-450", times=(0.001, 0.1, 1), regime="hard", floor=1e-200, quick=False
        )
