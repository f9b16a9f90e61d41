import numpy as np
from formats.sbml_samples import law_at
from hypothesis import given, settings
from hypothesis import strategies as st

from masterbench import Event, Network, Poisson, Reaction, Species
from masterbench.model.diagnosis import model_warnings

RESERVOIR = [Reaction("E -> S", propensity=1), Reaction("S -> E", 0.025)]


def test_an_empty_reservoir_suggests_hold():
    network = Network({"S": 0, "E": 0}, RESERVOIR)
    assert "no reaction can ever fire" in model_warnings(network)[0]
    assert "--hold E" in model_warnings(network)[0]
    assert model_warnings(network.changed(hold=["E"])) == []


def test_an_absent_gene_suggests_set():
    reactions = [Reaction("0 -> P", propensity="5 * G / (1 + P)"), Reaction("0 -> Q", 1)]
    network = Network({"G": 0, "P": 0, "Q": 0}, reactions)
    (warning,) = model_warnings(network)
    assert warning.startswith("reaction 1 (0 -> P) can never fire")
    assert "--set G=" in warning
    for start in (1, Poisson(0.1)):
        assert model_warnings(Network({"G": start, "P": 0, "Q": 0}, reactions)) == []
    assert not model_warnings(
        Network(network.species, reactions, events=[Event("t > 1", {"G": 1})])
    )


def test_a_long_chain_wakes_to_its_end():
    steps = [Reaction(f"X{i} -> X{i + 1}", 1) for i in reversed(range(500))]
    network = Network({f"X{i}": int(i == 0) for i in range(501)}, steps)
    assert model_warnings(network) == []
    assert model_warnings(network.changed({"X0": 0}))[-1] == "495 more reaction(s) can never fire"


SIDES = st.sampled_from(["0", "A", "B", "2 A", "A + B", "C", "2 C"])
LAWS = st.sampled_from([{"rate": 1}, {"rate": 0}, {"propensity": 1}, {"propensity": "B * C"}])


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.tuples(*[st.integers(0, 2)] * 3), st.lists(st.tuples(SIDES, SIDES, LAWS), max_size=4))
def test_a_reaction_that_can_fire_is_never_accused(starts, reactions):
    network = Network(
        {name: Species(start, max=2) for name, start in zip("ABC", starts, strict=True)},
        [Reaction(f"{left} -> {right}", **law) for left, right, law in reactions],
    )
    fires = network.propensities(np.array(list(law_at(network, 0)))).any(axis=1)
    warnings = "\n".join(model_warnings(network))
    for channel, it_fires in zip(network.channels, fires, strict=True):
        assert not (it_fires and channel.label in warnings)
