"""Input that is too large, too deep, or that points outside its own file."""

import os
import socket

import pytest
from formats.sbml_samples import math, reaction, sbml, species

from masterbench import InputError, load_model

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def toml_with(law, rules=""):
    decay = f'[[reactions]]\nequation = "X -> 0"\npropensity = "{law}"'
    return f"[species]\nX = 1\n[rules]\n{rules}\n{decay}"


def sbml_with(law, copies=1, **parts):
    return sbml(
        [species("X", 1)], [reaction(f"R{i}", {"X": 1}, {}, law) for i in range(copies)], **parts
    )


def doubling(count, first, step):
    return {f"f{i}": step.replace("f", f"f{i - 1}") if i else first for i in range(count)}


def nested(operator, depth):
    return MATH.format(f"<apply><{operator}/>" * depth + "<ci>X</ci>" + "</apply>" * depth)


def toml_rules(rules):
    return "\n".join(f'{name} = "{formula}"' for name, formula in rules.items())


TOO_MUCH = {
    "tower.toml": (toml_with("9^9^9^9"), "overflows the limit"),
    "digits.toml": (f"[species]\nX = {'9' * 5000}", "more than 4,300 digits"),
    "count.toml": (f"[species]\nX = {'9' * 30}", r"limit of 2\^62"),
    "brackets.toml": (toml_with("(" * 5000 + "X" + ")" * 5000), "deeper than the limit"),
    "arrays.toml": ("[species]\nX = " + "[" * 5000, "nested too deeply"),
    "dots.toml": ("[species]\n" + "X." * 100_000 + "X = 1", "nested too deeply"),
    "long.toml": (toml_with("X + " * 30_000 + "X"), "longer than the limit"),
    "rules.toml": (toml_with("f39", toml_rules(doubling(40, "X", "f + f"))), "1,000,000 parts"),
    "reuse.toml": (
        toml_with("f13", toml_rules(doubling(14, "X", "f + f")))
        + '\n[[reactions]]\nequation = "X -> 0"\nrate = "f13"' * 100,
        "1,000,000 parts",
    ),
    "tower.xml": (sbml_with("9^(9^(9^9))"), "overflows the limit"),
    "exponent.xml": (
        sbml_with(MATH.format('<cn type="e-notation">1<sep/>999999999</cn>')),
        "line 6: .* valid exponential value",
    ),
    "deep.xml": (sbml_with(nested("exp", 100_000)), "XML is nested deeper than the limit"),
    "nested.xml": (sbml_with(nested("exp", 100)), "deeper than the limit of 60"),
    "wide.xml": (
        sbml_with(MATH.format(f"<apply><plus/>{'<ci>X</ci>' * 100_000}</apply>")),
        "terms in a row",
    ),
    "functions.xml": (
        sbml_with("f39(X)", functions=doubling(40, "lambda(x, x)", "lambda(x, f(x) + f(x))")),
        "limit",
    ),
    "calls.xml": (
        sbml_with("f13(X)", 100, functions=doubling(14, "lambda(x, x)", "lambda(x, f(x) + f(x))")),
        "250,000 parts",
    ),
    "composed.xml": (
        sbml_with("f9(X)", functions=doubling(10, "lambda(x, x * x)", "lambda(x, f(f(x)))")),
        "limit",
    ),
    "reuse.xml": (
        sbml_with("f13", 100, rules=(r := doubling(14, "X", "f + f")), parameters=dict.fromkeys(r)),
        "1,000,000 parts",
    ),
    "tower.ant": ("X => ; 9^(9^(9^9)); X = 1", "overflows the limit"),
    "brackets.ant": ("X => ; " + "(" * 1000 + "X" + ")" * 1000, "deeper than the limit"),
    "long.ant": ("X => ; " + "X + " * 30_000 + "X", "longer than the limit"),
    "modules.ant": (
        "model m0()\nX => ; 1\nend\n"
        + "".join(f"model m{i + 1}()\na: m{i}(); b: m{i}()\nend\n" for i in range(16)),
        "limit of 2 s",
    ),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_input_past_a_limit_is_refused(load, name):
    text, cause = TOO_MUCH[name]
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        load(text, name)


def test_a_huge_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.toml"
    path.touch()
    os.truncate(path, 17 * 2**20)
    with pytest.raises(InputError, match="larger than the limit of 16 MiB"):
        load_model(path)


@pytest.fixture
def listener():
    """The address of a socket on loopback, to which nothing may connect."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield f"http://127.0.0.1:{server.getsockname()[1]}/model.xml"
        with pytest.raises(BlockingIOError):
            server.accept()


def with_doctype(doctype):
    return sbml_with("X").replace("<sbml ", f"{doctype}\n<sbml ")


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE sbml SYSTEM "{}">',
        '<!DOCTYPE sbml [<!ENTITY e SYSTEM "{}">]>',
        '<!DOCTYPE sbml [<!ENTITY % e SYSTEM "{}"> %e;]>',
        '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>',
    ],
)
def test_no_entity_is_read(load, listener, doctype):
    with pytest.raises(InputError, match="line 2: a DOCTYPE with entities"):
        load(with_doctype(doctype.format(listener)))


def test_no_external_model_is_fetched(load, listener):
    package = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
    outside = f'<comp:externalModelDefinition comp:id="m" comp:source="{listener}"/>'
    text = sbml_with("X").replace("level=", f'{package} comp:required="true" level=')
    assert load(text).names == ("X",)
    listed = f"<comp:listOfExternalModelDefinitions>{outside}</comp:listOfExternalModelDefinitions>"
    with pytest.raises(InputError, match="package comp"):
        load(text.replace("</sbml>", f"{listed}</sbml>"))


@pytest.mark.parametrize("before", ["", "A = 1; ", "/* // */ ", 'X is "#"; ', "// a\r"])
def test_antimony_imports_nothing(load, listener, tmp_path, before):
    other = tmp_path / "other.ant"
    other.write_text("model m()\nX => ; X; X = 1\nend\n")
    for target in (listener, other):
        with pytest.raises(InputError, match="import is not supported"):
            load(f'{before}import "{target}"\nY => ; Y', "model.ant")


def test_a_long_chain_of_functions_is_no_crash(load):
    chain = doubling(200, "lambda(x, x)", "lambda(x, f(x))")
    with pytest.raises(InputError, match="limit"):
        load(sbml_with(math("f199(X)").strip(), functions=chain))
