import math

import numpy as np
import pytest
from formats.sbml_samples import law_at

from masterbench import InputError
from masterbench.model.diagnosis import model_warnings


def test_a_model_with_comments_a_function_and_a_submodel(load):
    text = """// import "nothing.ant", and a caf\u00e9
    function pairs(n)
      n * (n - 1) / 2
    end
    model dimer(A)
      J: 2 A -> B; k * pairs(A)   # reversible by its arrow, though not by its law
      k = 2; B = 0
    end
    /* the main
       model */
    model *whole()
      species X = 3
      d: dimer(X)
      X is "the import rate's substrate"
    end"""
    network = load(text, "model.ant")
    assert network.names == ("X", "d_B")
    assert network.channels[0].rate.value == 1
    assert law_at(network, 0.2)[3, 0] == pytest.approx(math.exp(-6 * 0.2))
    assert model_warnings(network) == []


def test_compartments_net_rates_and_events(load):
    text = "compartment C = 4; species A in C = 0.5, B in C = 0\nA -> B; C * (3 * A - k * B)\nk = 1"
    network = load(f"{text}\nat (time > 2): k = 5", "model.txt")
    assert network.start.fixed.tolist() == [2, 0]
    assert network.propensities(np.array([[2, 7]]), 3.0).ravel().tolist() == [6, 35]


def test_what_is_assumed_is_said(load):
    network = load("-> G; 3 * (1 - G)\nG => ; G\nP = poisson(2); P => ; P", "model.ant")
    assert network.propensities(np.array([[0, 0], [1, 0]]))[:2].tolist() == [[3, 0], [0, 1]]
    assert network.start.poisson.tolist() == [0, 2]
    unset, arrow = model_warnings(network)
    assert "no start is given for G" in unset
    assert "taken as one propensity" in arrow


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A -> B; k * A\nA = 3 3", "is not valid Antimony: line 2"),
        ("A -> B; k * A; A = 1", "reaction _J0: k has no value"),
        ("A => ; A; A = 1; k' = 2; k = 0", "rule k: a rate rule is not supported"),
        ("A => ; A; A = 1\nE: at 2 after (A < 1): A = 1", "event E: an event with a delay"),
        ("A => ; A; A = normal(5, 1)", "the function normal is not supported"),
        ("A = 1\nA => ; \u03b3 * A", "line 2: Antimony does not allow the character"),
    ],
)
def test_a_fault_is_named(load, text, cause):
    with pytest.raises(InputError, match=f"model.ant: .*{cause}"):
        load(text, "model.ant")
