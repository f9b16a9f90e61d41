"""The ``[space]`` section of a model file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from masterbench.errors import InputError, unknown
from masterbench.model import Reaction, Species
from masterbench.model.sites import Graph, Grid, Ring, Space
from masterbench.model.space import SpatialNetwork
from masterbench.model.values import place

_KEYS_OF = {"ring": (), "grid": ("periodic",), "edges": ("nodes", "directed")}


def spatial_network(
    document: dict[str, Any],
    species: Mapping[str, Species],
    reactions: Iterable[Reaction],
    parameters: dict[str, Any],
    rules: dict[str, Any],
) -> SpatialNetwork:
    """The network of a ``document`` that has a ``[space]``, from its other sections as read."""
    for section in ("events", "start"):
        if section in document:
            raise InputError(f"has both [space] and {section}; a model in space has no {section}")
    table = document["space"]
    with place("[space]"):
        if not isinstance(table, dict):
            raise InputError("must be a table")
        space, hopping = _space(table), table.get("hopping", {})
    if not isinstance(hopping, dict):
        hopping = dict.fromkeys(species, hopping)
    return SpatialNetwork(space, species, reactions, parameters, hopping=hopping, rules=rules)


def _space(table: dict[str, Any]) -> Space:
    kinds = [kind for kind in _KEYS_OF if kind in table]
    known = [key for kind in kinds or _KEYS_OF for key in (kind, *_KEYS_OF[kind])]
    for key in table:
        if key not in (*known, "hopping"):
            raise unknown("key", key, (*known, "hopping"))
    if len(kinds) != 1:
        raise InputError("give the sites as one of ring, grid and edges")
    if "ring" in table:
        return Ring(table["ring"])
    if "grid" in table:
        return Grid(table["grid"], periodic=table.get("periodic", False))
    if not isinstance(table["edges"], list):
        raise InputError("edges must be a list of pairs, as in [[0, 1], [1, 2]]")
    if not isinstance(directed := table.get("directed", False), bool):
        raise InputError("directed must be true or false")
    return Graph(table["edges"], nodes=table.get("nodes"), directed=directed)
