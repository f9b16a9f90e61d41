import itertools
import json

import numpy as np
import pytest
import sympy

from masterbench import Network, Reaction, Species
from masterbench.cli import main
from masterbench.commands.operator import operator
from masterbench.errors import InputError, NotApplicableError
from masterbench.model.bases import HermiteBasis, ShiftedBasis, flow
from masterbench.model.operator import normal_ordered
from masterbench.model.symbolic import TIME

q, r = sympy.symbols("q r")
BASES = [
    ShiftedBasis(q),
    ShiftedBasis(q, 1, sympy.Rational(5, 2)),
    ShiftedBasis(q, sympy.Rational(1, 3), 2, sympy.I),
    HermiteBasis(q),
]
MIXED = Network(
    {"A": 3, "G": Species(0, max=1)},
    [
        Reaction("2 A -> A", 0.75),
        Reaction("G -> G + 3 A", "2 + t"),
        Reaction("A -> G", 0.5),
        Reaction("G -> 0", propensity="1 + A^2"),
    ],
)


@pytest.mark.parametrize("basis", BASES)
def test_bases_are_orthogonal_and_carry_the_ladder_operators(basis):
    for m, n in itertools.product(range(4), repeat=2):
        assert sympy.simplify(basis.bra(m, basis.ket(n))) == (m == n) * 1
    for n in range(1, 4):
        assert sympy.expand(basis.create(basis.ket(n)) - basis.ket(n + 1)) == 0
        assert sympy.expand(basis.annihilate(basis.ket(n)) - n * basis.ket(n - 1)) == 0
    f = sympy.Function("f")(q)
    commutator = basis.annihilate(basis.create(f)) - basis.create(basis.annihilate(f))
    assert sympy.expand(commutator - f) == 0


@pytest.mark.parametrize("basis", BASES)
def test_the_flow_of_a_ket_is_the_master_equation(basis):
    bases = [basis, ShiftedBasis(r)]

    def ket(state):
        return bases[0].ket(int(state[0])) * bases[1].ket(int(state[1]))

    for state in np.array([[0, 0], [1, 0], [3, 0], [2, 1]]):
        rates = MIXED.propensities(state[None], 0.5)[:, 0]
        expected = sum(
            sympy.Rational(rate) * (ket(state + jump) - ket(state))
            for rate, jump in zip(rates, MIXED.stoichiometry, strict=True)
            if rate
        )
        found = flow(normal_ordered(MIXED), bases, ket(state)).subs(TIME, sympy.Rational(1, 2))
        assert sympy.expand(found - expected) == 0


def test_shift_adjoint_and_derivative_agree_with_the_polynomial():
    plain = normal_ordered(MIXED)
    c, a, by_c, by_a = np.random.default_rng(1).normal(size=(4, 2))
    assert plain.shifted(by_c, by_a)(c, a, 0.3) == pytest.approx(plain(c + by_c, a + by_a, 0.3))
    assert plain.adjoint()(c, a, 0.3) == pytest.approx(plain(a, c, 0.3))
    cs, as_ = sympy.symbols("c:2"), sympy.symbols("a:2")
    formula = plain.to_sympy(cs, as_, exact=True)
    for by, symbols in (("c", cs), ("a", as_)):
        derived = plain.derivative(by, 0).to_sympy(cs, as_, exact=True)
        assert sympy.expand(derived - formula.diff(symbols[0])) == 0


def test_the_doi_shift_shows_exactly_that_probability_is_conserved():
    rates = (0.1, 0.2, 0.7, "sin(t)^2")
    network = Network({"A": 0}, [Reaction(f"A -> {n + 2} A", k) for n, k in enumerate(rates)])
    assert all(part.creation for part in normal_ordered(network).shifted(c=1).parts)


def test_printing_keeps_the_names_of_parameters():
    pairs = Network({"A_1": 4}, [Reaction("2 A_1 -> 0", "mu")], {"mu": 0.5})
    assert str(operator(pairs)) == "mu * a_A_1^2 - mu * c_A_1^2 * a_A_1^2"
    assert (
        str(operator(pairs, doi=True, numbers=True)) == "-c_A_1 * a_A_1^2 - 0.5 * c_A_1^2 * a_A_1^2"
    )
    assert operator(pairs, adjoint=True).latex().startswith(r"\mu \, c_{\mathrm{A\_1}}^{2} - \mu")
    assert str(operator(Network({"A": 1}))) == "0"


def test_the_command_diagonalises_growth_and_decay(tmp_path, capsys):
    path = tmp_path / "model.toml"
    path.write_text(
        "[parameters]\ngamma = 6\nmu = 2\n[species]\nA = 0\n"
        '[[reactions]]\nequation = "0 <-> A"\nrate = "gamma"\nreverse_rate = "mu"\n'
    )
    flags = ["--doi", "--shift", "a_A=gamma/mu", "--numbers", "--format", "json"]
    with pytest.raises(SystemExit, match="0"):
        main(["operator", str(path), *flags])
    assert json.loads(capsys.readouterr().out)["text"] == "-2 * c_A * a_A"


def test_what_has_no_operator_is_refused_with_the_cause():
    with pytest.raises(NotApplicableError, match="no polynomial"):
        operator(Network({"A": 0}, [Reaction("0 -> A", propensity="1 / (1 + A)")]))
    walk = Network({"X": Species(0, signed=True)}, [Reaction("X -> 0", propensity=2)])
    assert str(operator(walk)) == "2 * c_X^-1 - 2"
    with pytest.raises(NotApplicableError, match="signed species X"):
        operator(walk, doi=True)
    with pytest.raises(InputError, match="c_X"):
        operator(walk, shift={"c_Y": 1})
