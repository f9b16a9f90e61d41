"""Stationary paths of one duration. Each is continued from the path to a nearby state."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from masterbench.arrays import Floats
from masterbench.errors import SolveError
from masterbench.model import Network
from masterbench.model.structure import Term
from masterbench.numerics.formulas import Graph
from masterbench.numerics.tape import Tape

from ._riccati import exponent, sweep
from ._shooting import STAGES, System, shoot
from ._support import State, Support

MOST_STEPS = 20_000
_CONVERGED, _STALLED = 1e-8, 1e-6
_SMALLEST_STRIDE = 1e-3
_NEARLY_EMPTY = 1e-3
_CALL_WORK = 30_000


class Path(NamedTuple):
    """What ``shoot`` gives. A path with ``empty`` species keeps the ``parent`` it came from."""

    times: Floats
    nodes: Floats
    ends: Floats
    steps: int
    empty: Any
    parent: Path | None = None


class Saddle(NamedTuple):
    """The parts of a probability, in logarithms.

    ``exponent`` is ln g(q) - n ln q in leading order, times the number of equal saddle points.
    ``spread`` is the determinant of dn/d(ln q) among ``counts``, which are those above 0 that
    fix the state, and ``convex`` says that this matrix is positive. ``fluctuation`` is the
    Gaussian correction of g. ``signed`` is the number of further counts, which may be negative.
    """

    exponent: float
    spread: float
    fluctuation: float
    counts: tuple[int, ...]
    signed: int
    convex: bool

    @property
    def gaussian(self) -> float:
        """The exponent with the Gaussian integral across Cauchy's contour."""
        return self.exponent - (self.spread + (len(self.counts) + self.signed) * _LOG_TAU) / 2


_LOG_TAU = math.log(math.tau)


class Paths:
    """``charge`` is told the work of each integration, and may refuse it."""

    def __init__(
        self,
        network: Network,
        terms: Sequence[Term],
        edges: Floats,
        charge: Callable[[float], None],
    ) -> None:
        self.support = support = Support(network, terms)
        graph = Graph()
        self._tape = tape = Tape(
            [graph.time], [graph.convert(term.coefficient, {}) for term in terms]
        )
        start = support.fixed.astype(np.float64), support.poisson
        program = tape.code, tape.outputs, tape.registers(1)
        self._system = System(support.orders, support.jumps, *program, *start)
        self._size = size = len(support.fixed)
        self._step_work = STAGES * (60 * len(terms) + 12 * size**3 + 60 * size**2 + 4 * tape.cost)
        self._charge, self._edges = charge, edges
        self.typical = self._rate_equation(edges)

    def covariance(self) -> Floats:
        """The covariance of the counts about the rate equation's path."""
        path = self.typical
        goal = np.zeros(self._size)
        return sweep(self._system, path.empty, path.empty, goal, path.nodes, path.ends)[4][:, :-1]

    def firings(self) -> Floats:
        """Roughly how often each term fires along the rate equation's path."""
        grid = np.linspace(0, 1, 17) ** 2 * self._edges[-1]
        path = self._rate_equation(np.union1d(self._edges, grid))
        counts = np.abs(path.nodes[:, None, : self._size])
        rates = self._tape(path.times).T * (counts**self.support.orders).prod(axis=2)
        return np.asarray(np.trapezoid(rates, path.times, axis=0))

    def to(self, state: State, path: Path) -> tuple[Path, Saddle] | None:
        """The path that ends in ``state``; None if it is lost on the way from ``path``."""
        counts = np.array(state, dtype=np.float64)
        while path.parent is not None and counts[path.empty].any():
            path = path.parent
        free, cell = self.support.coordinates(state, path.empty.tolist())
        counted = np.zeros(self._size, dtype=bool)
        counted[free] = True
        empty = counted & (counts == 0) & ~self.support.signed
        counted &= ~empty
        # The counts that follow from the others keep their momentum, which is a gauge.
        goal = np.where(counted, counts, np.where(empty, 0.0, path.nodes[-1, self._size :]))
        begin = self._in_chart(path, empty)
        found = begin and self._follow(begin, counted, goal)
        if found is None and (emptied := empty & ~path.empty).any():
            # The way to q = 0 can fold in q, though it does not in the count.
            near = self._follow(path, counted | emptied, np.where(emptied, _NEARLY_EMPTY, goal))
            begin = near and self._in_chart(near[0], empty)
            found = begin and self._follow(begin, counted, goal)
        if found is None:
            return None
        reached, log_jacobian, sign, riccati = found
        rows = np.flatnonzero(counted)
        spreads = (
            riccati[rows, rows] if len(rows) < 2 else np.linalg.eigvalsh(riccati[rows][:, rows])
        )
        for index in np.flatnonzero(empty):
            # A path that stays at q = x = 0 is its own mirror image.
            if np.abs(reached.nodes[:, [index, self._size + index]]).max() < _STALLED:
                cell /= math.gcd(*self.support.basis[:, index])
        unsigned = tuple(state[i] for i in rows if not self.support.signed[i])
        saddle = Saddle(
            exponent(self._system, empty, counts, reached.nodes, reached.ends) + math.log(cell),
            float(np.log(np.abs(spreads)).sum()),
            -(log_jacobian + reached.ends[:, 2 * self._size + 1].sum()) / 2,
            unsigned,
            len(rows) - len(unsigned),
            sign > 0 and bool((spreads > 0).all()),
        )
        return reached._replace(parent=path if empty.any() else None), saddle

    def _rate_equation(self, edges: Floats) -> Path:
        empty, size = np.zeros(self._size, dtype=bool), self._size
        point = np.concatenate([self._system.fixed + self._system.poisson, np.zeros(size)])
        pieces, steps = list[Path](), 0
        for piece in range(len(edges) - 1):
            times, nodes = edges[piece : piece + 2], np.array([point, point])
            path = self._shoot(times, nodes, empty, MOST_STEPS - steps)
            if path is None:
                raise SolveError(
                    f"the rate equation's path to t = {edges[-1]:g} takes over {MOST_STEPS:,} "
                    "steps: it explodes, or the time is far beyond that of the fastest reaction",
                    limit="long",
                )
            pieces.append(path)
            point, steps = path.ends[-1, : 2 * size].copy(), steps + path.steps
            point[size:] = 0.0
        times = np.concatenate([*(path.times[:-1] for path in pieces), edges[-1:]])
        nodes = np.vstack([*(path.nodes[:-1] for path in pieces), point])
        return Path(times, nodes, np.vstack([path.ends for path in pieces]), steps, empty)

    def _shoot(self, times: Floats, nodes: Floats, empty: Any, most_steps: int) -> Path | None:
        path = Path(*shoot(self._system, empty, times, nodes, max(most_steps, 4)), empty)
        self._charge(_CALL_WORK + path.steps * self._step_work)
        return path if len(path.ends) else None

    def _in_chart(self, path: Path, empty: Any) -> Path | None:
        """The same path with (x, q) in place of (n, p) for the species that are to end empty."""
        changed = np.flatnonzero(empty & ~path.empty)
        if not len(changed):
            return path
        nodes = path.nodes.copy()
        nodes[:, self._size + changed] = np.exp(nodes[:, self._size + changed])
        nodes[:, changed] /= nodes[:, self._size + changed]
        return self._shoot(path.times, nodes, empty, 10 * path.steps + 200)

    def _follow(
        self, path: Path, counted: Any, goal: Floats
    ) -> tuple[Path, float, float, Floats] | None:
        """Move the end of the path to ``goal``, in strides that Newton's method can take."""
        found = self._newton(path, counted, goal)
        if found is not None:
            return found
        begin = np.where(counted, path.nodes[-1, : self._size], path.nodes[-1, self._size :])
        geometric = counted & ~self.support.signed & (begin > 0)
        distance = 1 + np.abs(np.log(goal / begin)[geometric]).max(initial=0.0)
        done, stride = 0.0, 0.5
        for _ in range(40 + int(6 * distance)):
            share = min(1.0, done + stride)
            line, curve = begin + share * (goal - begin), begin * (goal / begin) ** share
            found = self._newton(path, counted, np.where(geometric, curve, line))
            if found is not None:
                if share == 1:
                    return found
                path, done, stride = found[0], share, 1.5 * stride
            elif (stride := (share - done) / 3) * distance < _SMALLEST_STRIDE:
                break
        return None

    def _newton(
        self, path: Path, counted: Any, goal: Floats
    ) -> tuple[Path, float, float, Floats] | None:
        empty, most_steps, last = path.empty, 3 * path.steps + 60, math.inf
        while True:
            nodes, size, log_jacobian, sign, riccati = sweep(
                self._system, empty, counted, goal, path.nodes, path.ends
            )
            if size < _CONVERGED or last / 2 < size < _STALLED:
                break
            moved = size < last / 2 and self._shoot(path.times, nodes, empty, most_steps)
            if not moved:
                return None
            path, last = moved, size
        rows = np.flatnonzero(counted)
        spread = (
            riccati[rows[0], rows[0]] if len(rows) == 1 else np.linalg.det(riccati[rows][:, rows])
        )
        never_negative = np.concatenate([~self.support.signed, empty])
        # The Jacobian of the end by the start changes its sign at a caustic.
        if sign * spread > 0 and path.nodes[:, never_negative].min(initial=0.0) > -_STALLED:
            return path, log_jacobian, sign, riccati
        return None
