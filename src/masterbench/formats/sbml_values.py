"""The values of an SBML model's names: what a user sets, and what follows at time 0."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from masterbench.errors import InputError, shorten, unknown
from masterbench.model.evaluation import evaluate
from masterbench.model.expression import Call, Expr, Number, has_time, names_in, walk
from masterbench.model.parser import as_expression
from masterbench.model.values import Value, in_dependency_order, place

from .sbml_document import SbmlDocument

_ROUNDING = 1e-9


def varying_names(document: SbmlDocument) -> set[str]:
    """The species, what events assign, and each rule that reads those or the time."""
    varying = {name for name in document.species if name in document.initial}
    varying.update(name for event in document.events for name in event.assignments)
    for name in in_dependency_order(document.rules, "rules"):
        rule = document.rules[name]
        if has_time(rule) or names_in(rule) & varying:
            varying.add(name)
    return varying


def with_values(document: SbmlDocument, values: Mapping[str, Value]) -> SbmlDocument:
    """A copy in which ``values`` replace what the file gives. A species is set by its count."""
    initial, rules, notes = dict(document.initial), dict(document.rules), list(document.notes)
    known = {*initial, *rules}
    varying = varying_names(document)
    reactions = {reaction.name for reaction in document.reactions}
    for given, value in values.items():
        local = document.local_names.get(given, [])
        if given not in known and not local:
            raise unknown("parameter or species", given, sorted(known - reactions))
        if given not in known and len(local) > 1:
            raise InputError(f"{given} is local to several reactions; set {_listed(local)}")
        name = given if given in known else local[0]
        if name in reactions or (name in rules and name in varying):
            raise InputError(f"{name} follows a formula at all times, so it cannot be set")
        if given in known and local:
            notes.append(f"some reactions have a {name} of their own; set it as {_listed(local)}")
        with place(f"the value of {name}"):
            target = rules if name in rules else initial
            target[name] = as_expression(value, known)
    if document.from_antimony:
        notes += _antimony_defaults(document, initial)
    return replace(document, initial=initial, rules=rules, notes=notes)


def _listed(names: list[str]) -> str:
    return shorten(" or ".join(names), 200)


def _antimony_defaults(document: SbmlDocument, initial: dict[str, Expr | None]) -> list[str]:
    """Fill in what Antimony's simulators assume, and say so."""
    notes = []
    for kind, names, value in (
        ("start", document.species, 0),
        ("size", sorted(document.compartments), 1),
    ):
        if unset := [name for name in names if name in initial and initial[name] is None]:
            initial.update(dict.fromkeys(unset, Number(float(value))))
            notes.append(f"no {kind} is given for {shorten(', '.join(unset))}; {value} is taken")
    return notes


class InitialValues:
    """The value of each name at time 0. One without a value is a fault only if it is needed."""

    def __init__(self, document: SbmlDocument) -> None:
        self.known: dict[str, float] = {}
        self._faults: dict[str, str] = {}
        definitions = {
            n: e for n, e in (document.initial | document.rules).items() if e is not None
        }
        for name in document.initial.keys() - definitions.keys():
            lack = "size" if name in document.compartments else "value"
            self._faults[name] = f"{name} has no {lack}; give it one with --set {name}=VALUE"
        for name in in_dependency_order(definitions, "initial values"):
            used = sorted(names_in(definitions[name]))
            if faults := [self._faults[other] for other in used if other in self._faults]:
                self._faults[name] = faults[0]
            elif random := document.poisson.intersection(used):
                self._faults[name] = f"{name} cannot start from the random start of {min(random)}"
            elif math.isfinite(value := float(evaluate(definitions[name], self.known))):
                self.known[name] = value
            else:
                self._faults[name] = f"{name} is {value}; it must be finite, and below 1.8e308"
        self._definitions = definitions

    def __getitem__(self, name: str) -> float:
        if name in self._faults:
            raise InputError(self._faults[name])
        return self.known[name]

    def amount(self, name: str) -> float:
        value = self[name]
        # A tiny amount is in moles and is no 0, unless it is what a subtraction left over.
        subtracts = any(
            isinstance(node, Call) and node.function == "neg"
            for node in walk(self._definitions[name])
        )
        return 0.0 if subtracts and abs(value) < 1e-12 else rounded(value)


def rounded(value: float) -> float:
    """The nearest whole number, if ``value`` is within rounding of it."""
    if not math.isfinite(value):
        return value
    whole = float(round(value))
    slack = max(min(_ROUNDING * abs(whole), 1e-3), 1e-15 * abs(whole))
    return whole if abs(value - whole) <= slack else value
