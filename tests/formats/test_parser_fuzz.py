"""Whatever the input, a parser gives a result or an ``InputError``, and never anything else."""

import re
from contextlib import suppress

import numpy as np
import pytest
from formats.sbml_samples import event, reaction, sbml, species
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from masterbench import InputError, Network
from masterbench.formats.state_table import read_state_table
from masterbench.model.diagnosis import model_warnings
from masterbench.model.equation import parse_equation
from masterbench.model.evaluation import evaluate, to_text
from masterbench.model.parser import parse

quick = settings(
    max_examples=120,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


ODD = "\0\r\\_=%'\x1c\x85\xb2\u0663\u03bc\u2028\u2212\ufeff\U0001f600"


def soup(*pieces):
    return st.lists(st.sampled_from(pieces) | st.sampled_from(ODD), max_size=12).map("".join)


def mutations(text, token, replacements):
    """``text`` with a few of its tokens replaced."""
    parts = re.split(f"({token})", text)
    edit = st.tuples(st.integers(0, len(parts) // 2 - 1), st.sampled_from(replacements))

    def edited(edits):
        changed = {2 * position + 1: new for position, new in edits}
        return "".join(changed.get(index, part) for index, part in enumerate(parts))

    return st.lists(edit, min_size=1, max_size=2).map(edited)


ARITHMETIC = st.recursive(
    st.sampled_from(["A", "gamma", "2.0", "0.5", "3e0"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", " - ", "*", "/", "**"]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("-{}".format)
    ),
    max_leaves=8,
)


@quick
@given(ARITHMETIC)
def test_precedence_is_that_of_python_and_survives_printing(text):
    values = {"A": 1.25, "gamma": 0.75}
    with suppress(ZeroDivisionError, OverflowError):
        wanted = eval(text, dict(values))
        tree = parse(text.replace("**", "^"), values)
        for expr in (tree, parse(to_text(tree), values)) if isinstance(wanted, float) else ():
            assert evaluate(expr, values) == pytest.approx(wanted, rel=1e-9)


@quick
@given(soup(*"A1.e()^-*,<=! ", "exp", "piecewise", "and", "not", "1e999", "__import__"))
def test_any_expression(text):
    with suppress(InputError):
        expr = parse(text, ["A"])
        assert to_text(parse(to_text(expr), ["A"])).count("A") == to_text(expr).count("A")


@quick
@given(soup(*"AB20+* .", "->", "<->", "\u2205"))
def test_any_equation(text):
    with suppress(InputError):
        equation = parse_equation(text)
        assert parse_equation(str(equation)) == equation


TOML = """format = 1
parameters = { k = 2, j = "k / 2" }
rules = { S = "A + B" }
start = { species = ["C"], states = [[0], [1]], probabilities = [0.5, 0.5] }
events = [{ trigger = "t > 1", set = { A = 1 }, fires_at_start = true, name = "E" }]
reactions = [{ equation = "A <-> B", rate = "k", reverse_propensity = "j * S", name = "R" }]
[species]
A = { poisson = 1, max = 50, signed = true }
B = { table = { 1 = 0.5, 2 = 0.5 }, held = false }
C = 0
"""
TOML_VALUES = [
    *("0", "-1", "0.5", "nan", "inf", "1e308", "9" * 30, "true", "1979-05-27", "07:32:00"),
    *('""', '"A"', '"t"', '"S"', '"k"', '"1/0"', "[]", "[1]", '["A"]', "[[1]]", "[{}]", "{}"),
    "{ count = 1 }",
]


@quick
@given(mutations(TOML, r'(?<== )(?:"[^"]*"|[\w.]+|\{[^{}]*\}|\[.*?\]+)', TOML_VALUES))
def test_any_toml(load, text):
    with suppress(InputError):
        network = load(text, "m.toml")
        assert np.isfinite(network.start.mean).all()
        model_warnings(network)


SBML = sbml(
    [species("A", 2), species("B", concentration=1, amounts=False), species("C", boundary=True)],
    [reaction("R", {"A": 1}, {"B": 2}, "k * f(A) - j * B", reversible=True, local={"j": 2})],
    {"k": 1, "m": None},
    functions={"f": "lambda(x, piecewise(x, x > 0, 0))"},
    initial={"m": "k + A"},
    rules={"C": "m * B"},
    events=[event("E", "time > 1", {"k": "m"}), event("F", "A < 1", {"A": "1"})],
)
SBML_VALUES = [*"ABCRVkmfx", "", "0", "-1", "0.5", "NaN", "INF", "1e308", "true", "false"]


@quick
@given(
    mutations(SBML, r'(?<==")[\w.]*(?=")|(?<=> )[\w.]+(?= </)', SBML_VALUES)
    | mutations(
        SBML, r"<\w+/>|<c[in][^>]*>[^<]*</c[in]>", ["", "<divide/>", "<log/>", "<pi/>", "<bvar/>"]
    )
)
def test_any_sbml(load, text):
    with suppress(InputError):
        network = load(text)
        assert np.isfinite(network.start.mean).all()
        model_warnings(network)


@quick
@given(soup(*'AB,; \t\n"#', "A,B\n", "1,2\n", "probability", "time", "1.000", "-3", "1e999", "\n"))
def test_any_table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    for network in (Network({"A": 0}), Network({"A": 0, "B": 0})):
        with suppress(InputError):
            table = read_state_table(tmp_path / "t.csv", network, 1.0)
            assert table.states.shape == (len(table.weights), len(table.names))
