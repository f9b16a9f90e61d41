"""Write a network in the TOML model format."""

from __future__ import annotations

import json
import numbers
from collections.abc import Iterable, Iterator, Mapping

from masterbench.errors import InputError
from masterbench.model import Model, Network, Poisson, Species, Tabulated
from masterbench.model.evaluation import to_text
from masterbench.model.expression import Call, Expr, Number, Time, walk
from masterbench.model.functions import NAMED_FUNCTIONS

_WORDS = (*NAMED_FUNCTIONS, "t", "and", "or", "not")


def to_toml(model: Model) -> str:
    if not isinstance(model, Network):
        raise InputError("only a reaction network can be converted")
    writer = _Writer({*model.output_names, *model.parameters})
    return "\n".join(writer.table(title, table) for title, table in _tables(model) if table)


def _tables(network: Network) -> Iterator[tuple[str, Mapping[str, object]]]:
    yield "[parameters]", network.declared_parameters
    yield "[species]", {name: _species(species) for name, species in network.species.items()}
    if network.joint_start is not None:
        yield "[start]", vars(network.joint_start)
    yield "[rules]", network.declared_rules
    for reaction in network.reactions:
        heading = {"name": reaction.name or None, "equation": str(reaction.equation)}
        yield "[[reactions]]", heading | reaction.laws()
    for event in network.events:
        yield (
            "[[events]]",
            {
                "name": event.name or None,
                "trigger": event.trigger,
                "set": event.assignments,
                "fires_at_start": event.fires_at_start or None,
            },
        )


def _species(species: Species) -> object:
    entry: dict[str, object] = {"count": species.start}
    if isinstance(species.start, Poisson):
        entry = {"poisson": species.start.mean}
    elif isinstance(species.start, Tabulated):
        entry = {"table": species.start.probabilities}
    entry |= {} if species.max is None else {"max": species.max}
    entry |= {flag: True for flag in ("signed", "held") if getattr(species, flag)}
    return entry["count"] if entry.keys() == {"count"} else entry


class _Writer:
    def __init__(self, declared: set[str]) -> None:
        self._shadowed = declared.intersection(_WORDS)

    def table(self, title: str, table: Mapping[str, object]) -> str:
        return "".join(f"{line}\n" for line in (title, *self._pairs(table)))

    def _pairs(self, table: Mapping[str, object]) -> Iterator[str]:
        for key, value in table.items():
            if value is not None:
                yield f"{key if str(key).isascii() else self._value(key)} = {self._value(value)}"

    def _value(self, value: object) -> str:
        if isinstance(value, bool | str):
            return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        if isinstance(value, numbers.Integral):
            return str(int(value))
        if isinstance(value, numbers.Real | Number):
            return to_text(value if isinstance(value, Number) else Number(float(value)))
        if isinstance(value, Expr):
            return self._value(self._formula(value))
        if isinstance(value, Mapping):
            return f"{{ {', '.join(self._pairs(value))} }}"
        assert isinstance(value, Iterable)
        return f"[{', '.join(map(self._value, value))}]"

    def _formula(self, expr: Expr) -> str:
        for node in walk(expr):
            word = node.function if isinstance(node, Call) else "t" * isinstance(node, Time)
            if word in self._shadowed:
                raise InputError(f"the model uses both its own {word} and the built-in; rename it")
        return to_text(expr)
