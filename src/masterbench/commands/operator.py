"""The normal-ordered operator of a model, for reading."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from masterbench.errors import NotApplicableError, unknown
from masterbench.formats.models import ModelSource, load_model
from masterbench.model import Network
from masterbench.model.expression import Expr, names_in
from masterbench.model.operator import Operator, normal_ordered
from masterbench.model.values import Value, checked_expression, constant, place


def operator(
    model: ModelSource,
    *,
    adjoint: bool = False,
    doi: bool = False,
    shift: Mapping[str, Value] | None = None,
    numbers: bool = False,
    set: Mapping[str, Value] | None = None,
    hold: Iterable[str] = (),
) -> Operator:
    """Q(c, a) of a network with polynomial rates. Print it, or call its ``latex()``.

    ``doi`` replaces each c by c + 1, and ``shift`` raises single ones, as in ``{"a_A": 5}``.
    The ``adjoint`` is taken after the shifts. Mass-action rates keep the names of their
    parameters; ask for ``numbers`` to compute with the result.
    """
    network = load_model(model, set, hold)
    if not isinstance(network, Network):
        raise NotApplicableError("the operator Q(c, a) belongs to networks, not to diffusions")
    if network.resets:
        raise NotApplicableError("the operator Q(c, a) cannot hold events")
    shifts = {f"{k}_{name}": float(doi and k == "c") for k in "ca" for name in network.names}
    for key, value in (shift or {}).items():
        if key not in shifts:
            raise unknown("operator to shift", key, shifts)
        with place(f"shift of {key}"):
            shifts[key] += constant(value, network.parameters)
    by, size = list(shifts.values()), len(network.names)
    result = normal_ordered(network, None if numbers else _declared_rates(network))
    result = result.shifted(by[:size], by[size:])
    return result.adjoint() if adjoint else result


def _declared_rates(network: Network) -> dict[int, Expr]:
    """Each channel's mass-action rate as written, where it is a formula of parameters."""
    laws = [law for reaction in network.reactions for law in reaction.laws().items()]
    known = {*network.parameters, *network.output_names}
    rates = {
        number: checked_expression(rate, known, network.parameters)
        for number, (key, rate) in enumerate(laws)
        if key.endswith("rate")
    }
    return {
        number: rate
        for number, rate in rates.items()
        if (names := names_in(rate)) and names <= network.parameters.keys()
    }
