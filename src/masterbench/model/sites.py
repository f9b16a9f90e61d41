"""The places that particles can be in, and the hops between them."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.errors import InputError, shorten, unknown

from .values import Value, constant, place, whole_number

MAX_SITES = 100_000
MAX_DIMENSIONS = 16

Label = int | str


class Sites(NamedTuple):
    """A space with its numbers put in. Hop ``k`` leads from ``origins[k]`` to ``ends[k]``.

    ``of_site`` and ``of_hop`` hold the built-in names that a formula may use.
    """

    labels: list[str]
    origins: Ints
    ends: Ints
    weights: Floats
    of_site: dict[str, Floats]
    of_hop: dict[str, Floats]


@dataclass(frozen=True)
class Grid:
    """A lattice with one length for each dimension. An edge that is not periodic reflects."""

    shape: Sequence[Value]
    _: KW_ONLY
    periodic: bool | Sequence[bool] = False

    def sites(self, parameters: Mapping[str, float]) -> Sites:
        if not is_list(self.shape) or not 1 <= len(self.shape) <= MAX_DIMENSIONS:
            raise InputError(f"a grid needs a list of 1 to {MAX_DIMENSIONS} lengths")
        shape = [_size(length, parameters) for length in self.shape]
        count = _size(math.prod(shape), {})
        wraps = np.ravel(np.array(self.periodic, dtype=object))
        if len(wraps) not in (1, len(shape)) or not all(isinstance(w, bool) for w in wraps):
            raise InputError("periodic is true or false, or a list with one for each dimension")
        positions = np.indices(shape).reshape(len(shape), count)
        origins, ends, steps = [], [], []
        for axis, length in enumerate(shape):
            for direction in (1, -1):
                step = direction * np.eye(len(shape), dtype=np.int64)[:, [axis]]
                moved = positions + step
                inside = (moved[axis] >= 0) & (moved[axis] < length)
                allowed = inside | (wraps[axis % len(wraps)] and length > 1)
                origins.append(np.flatnonzero(allowed))
                ends.append(np.ravel_multi_index(tuple(moved[:, allowed]), shape, mode="wrap"))
                steps.append(np.repeat(step, allowed.sum(), axis=1))
        axes = "xyz" if len(shape) <= 3 else [f"x{axis + 1}" for axis in range(len(shape))]
        return _sites(
            ["_".join(map(str, position)) for position in positions.T.tolist()],
            np.concatenate(origins),
            np.concatenate(ends),
            np.ones(sum(map(len, origins))),
            dict(zip(axes, 1.0 * positions, strict=False)),
            {f"d{name}": 1.0 * row for name, row in zip(axes, np.hstack(steps), strict=False)},
        )


class Ring(Grid):
    """``length`` sites in a circle."""

    def __init__(self, length: Value) -> None:
        super().__init__((length,), periodic=True)


@dataclass(frozen=True)
class Graph:
    """Sites joined by ``edges``: pairs, or triples whose third entry multiplies the hopping rate.

    A site is a number from 0 or a name. ``nodes`` gives their count or lists them; without it
    they are 0 to the highest number, or the names in the order in which they first occur.
    """

    edges: Iterable[Sequence[Label | Value]]
    _: KW_ONLY
    nodes: Value | Sequence[Label] | None = None
    directed: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "edges", tuple(self.edges))

    def sites(self, parameters: Mapping[str, float]) -> Sites:
        pairs, weights = [], []
        for number, edge in enumerate(self.edges, 1):
            with place(f"edge {number}"):
                if not is_list(edge) or len(edge) not in (2, 3):
                    raise InputError("must list two sites, and may add a weight")
                pairs.append((_label(edge[0]), _label(edge[1])))
                weights.append(constant(edge[2], parameters) if len(edge) == 3 else 1.0)
                if pairs[-1][0] == pairs[-1][1]:
                    raise InputError(f"joins site {shorten(edge[0])} to itself")
                if weights[-1] < 0:
                    raise InputError(f"the weight is negative ({weights[-1]:g})")
        met = list(dict.fromkeys(label for pair in pairs for label in pair))
        labels = self._labels(met, parameters)
        index = {label: number for number, label in enumerate(labels)}
        if len(index) < len(labels):
            raise InputError("a site is listed twice")
        for label in met:
            if label not in index:
                raise unknown("site", label, labels)
        _require_distinct(pairs, self.directed)
        if not self.directed:
            pairs, weights = pairs + [pair[::-1] for pair in pairs], weights * 2
        hops = np.array([(index[a], index[b]) for a, b in pairs], dtype=np.int64).reshape(-1, 2)
        return _sites(labels, hops[:, 0], hops[:, 1], np.array(weights), {}, {})

    def _labels(self, met: list[str], parameters: Mapping[str, float]) -> list[str]:
        if is_list(self.nodes):
            listed = [_label(node) for node in self.nodes]  # type: ignore[union-attr]
        elif self.nodes is not None:
            return [str(site) for site in range(_size(self.nodes, parameters))]
        elif all(re.fullmatch("0|[1-9][0-9]*", label) for label in met):
            return [str(site) for site in range(_size(max(map(int, met), default=-1) + 1, {}))]
        else:
            listed = met
        _size(len(listed), {})
        return listed


Space = Grid | Graph


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _size(given: object, parameters: Mapping[str, float]) -> int:
    size = whole_number(given, parameters)
    if size < 1:
        raise InputError(f"needs at least one site, not {size}")
    if size > MAX_SITES:
        raise InputError(f"{size:,} sites are past the limit of {MAX_SITES:,}")
    return size


def _label(site: object) -> str:
    named = isinstance(site, str | numbers.Integral) and not isinstance(site, bool)
    if not (named and re.fullmatch(r"\w{1,64}", str(site))):
        raise InputError(
            "a site is a whole number from 0, or a name of up to 64 letters, digits and _, "
            f"not {shorten(site)!r}"
        )
    return str(site)


def _require_distinct(pairs: list[tuple[str, str]], directed: bool) -> None:
    seen = set()
    for origin, end in pairs:
        if (origin, end) in seen or (not directed and (end, origin) in seen):
            hint = "" if directed else "; an edge leads both ways unless directed is true"
            raise InputError(f"the edge from {origin} to {end} is listed twice{hint}")
        seen.add((origin, end))


def _sites(
    labels: list[str],
    origins: Ints,
    ends: Ints,
    weights: Floats,
    of_site: dict[str, Floats],
    of_hop: dict[str, Floats],
) -> Sites:
    order = np.argsort(origins, kind="stable")
    counted = {
        "site": np.arange(len(labels), dtype=np.float64),
        "degree": np.bincount(origins, minlength=len(labels)).astype(np.float64),
    }
    of_hop = {name: values[order] for name, values in of_hop.items()}
    return Sites(labels, origins[order], ends[order], weights[order], of_site | counted, of_hop)
