"""The TOML model format."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from masterbench.errors import InputError, shorten, unknown
from masterbench.model import (
    Diffusion,
    Event,
    JointStart,
    Model,
    Network,
    Poisson,
    Reaction,
    Species,
    Tabulated,
)
from masterbench.model.declarations import LAWS, Start
from masterbench.model.values import place, whole_number

from .budget import require_small_expansion
from .toml_syntax import parse_toml

FORMAT_VERSION = 1

_NETWORK_SECTIONS = ("species", "reactions", "rules", "events", "start", "space")
_STARTS = ("count", "poisson", "table")
_KIND_NAMES = {dict: "a table", list: "a list", str: "text in quotes", bool: "true or false"}


def parse_toml_model(text: str) -> Model:
    document = parse_toml(text)
    _check_keys(document, ("format", "parameters", "diffusion", *_NETWORK_SECTIONS), "section")
    if document.get("format", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"has format {shorten(document['format'])}; this release reads format 1")
    parameters = _get(document, "parameters", dict, {})
    if "diffusion" in document:
        return _diffusion(document, parameters)
    if "species" not in document:
        raise InputError("has neither [species] nor [diffusion]")
    species = {name: _species(name, e) for name, e in _get(document, "species", dict).items()}
    reactions = [_reaction(*pair) for pair in _numbered(document, "reactions")]
    rules = _get(document, "rules", dict, {})
    if rules:
        require_small_expansion(rules, [document.get("reactions"), document.get("events")])
    if "space" in document:
        from .toml_space import spatial_network

        return spatial_network(document, species, reactions, parameters, rules)
    return Network(
        species,
        reactions,
        parameters,
        rules=rules,
        events=[_event(*pair) for pair in _numbered(document, "events")],
        joint_start=_joint_start(_get(document, "start", dict)) if "start" in document else None,
    )


def _check_keys(table: dict[str, Any], known: Collection[str], kind: str = "key") -> None:
    for key in table:
        if key not in known:
            raise unknown(kind, key, known)


def _get(table: dict[str, Any], key: str, kind: type = object, default: Any = None) -> Any:
    if key not in table and default is None:
        raise InputError(f"{key} is missing")
    value = table.get(key, default)
    if not isinstance(value, kind):
        raise InputError(f"{key} must be {_KIND_NAMES[kind]}, not {shorten(repr(value))}")
    return value


def _numbered(document: dict[str, Any], key: str) -> list[tuple[int, dict[str, Any]]]:
    entries = document.get(key, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"write each of the {key} under its own [[{key}]], with two brackets")
    return list(enumerate(entries, 1))


def _species(name: str, entry: object) -> Species:
    with place(f"species {shorten(name)}"):
        table: dict[str, Any] = entry if isinstance(entry, dict) else {"count": entry}
        _check_keys(table, (*_STARTS, "max", "signed", "held"))
        if sum(key in table for key in _STARTS) != 1:
            raise InputError("give the start as one of count, poisson and table")
        return Species(
            _start(table),
            max=table.get("max"),
            signed=_get(table, "signed", bool, False),
            held=_get(table, "held", bool, False),
        )


def _start(table: dict[str, Any]) -> Start:
    if "poisson" in table:
        return Poisson(table["poisson"])
    if "table" in table:
        given = _get(table, "table", dict)
        law = {whole_number(count, {}): probability for count, probability in given.items()}
        if len(law) < len(given):
            raise InputError("a count is listed twice")
        return Tabulated(law)
    count: Start = table["count"]
    return count


def _joint_start(table: dict[str, Any]) -> JointStart:
    with place("[start]"):
        keys = ("species", "states", "probabilities")
        _check_keys(table, keys)
        species, states, probabilities = (_get(table, key, list) for key in keys)
        if not all(isinstance(state, list) for state in states):
            raise InputError("each state must be a list of counts")
        return JointStart([str(name) for name in species], states, probabilities)


def _reaction(number: int, table: dict[str, Any]) -> Reaction:
    with place(f"reaction {number}"):
        _check_keys(table, ("equation", "name", *LAWS))
        laws = {key: table[key] for key in LAWS if key in table}
        return Reaction(_get(table, "equation", str), name=_get(table, "name", str, ""), **laws)


def _event(number: int, table: dict[str, Any]) -> Event:
    with place(f"event {number}"):
        _check_keys(table, ("trigger", "set", "fires_at_start", "name"))
        return Event(
            _get(table, "trigger", str),
            _get(table, "set", dict),
            fires_at_start=_get(table, "fires_at_start", bool, False),
            name=_get(table, "name", str, ""),
        )


def _diffusion(document: dict[str, Any], parameters: dict[str, Any]) -> Diffusion:
    for section in _NETWORK_SECTIONS:
        if section in document:
            raise InputError(f"has both [diffusion] and {section}; a model is one or the other")
    table = _get(document, "diffusion", dict)
    with place("[diffusion]"):
        _check_keys(table, ("variable", "start", "drift", "variance"))
        return Diffusion(
            variable=_get(table, "variable", str, "x"),
            start=_get(table, "start"),
            drift=_get(table, "drift"),
            variance=_get(table, "variance"),
            parameters=parameters,
        )
