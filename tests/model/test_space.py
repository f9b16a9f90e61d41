"""Models in space, against networks written out by hand and against the diffusion equation."""

import numpy as np
import pytest
import scipy.linalg

import masterbench as mb
from masterbench.formats.toml_model import parse_toml_model

RING = """
[parameters]
L = 3
D = 0.5
[species]
A = { poisson = "1 + x" }
B = [2, 0, 1]
[[reactions]]
equation = "A + B -> 0"
rate = "2 + site"
[space]
ring = "L"
hopping = { A = "D * (2 + dx) * (1 + t)" }
"""


def jumps(network, state, time=0.0):
    """The summed rate of each change."""
    found = {}
    rates = network.propensities(np.array([state]), time)[:, 0]
    for change, rate in zip(map(tuple, network.stoichiometry.tolist()), rates, strict=True):
        found[change] = found.get(change, 0) + rate
    return {change: rate for change, rate in found.items() if rate}


def hop_rates(network):
    """From the row's site to the column's."""
    rates = np.zeros((len(network.names),) * 2)
    for change, rate in jumps(network, [1] * len(network.names)).items():
        rates[change.index(-1), change.index(1)] = rate
    return rates


def test_file_expands_to_the_network_written_by_hand():
    species = {f"A_{i}": mb.Poisson(1 + i) for i in range(3)} | {"B_0": 2, "B_1": 0, "B_2": 1}
    reactions = [mb.Reaction(f"A_{i} + B_{i} -> 0", 2 + i) for i in range(3)]
    reactions += [mb.Reaction(f"A_{i} -> A_{(i + 1) % 3}", "1.5 * (1 + t)") for i in range(3)]
    reactions += [mb.Reaction(f"A_{i} -> A_{(i - 1) % 3}", "0.5 * (1 + t)") for i in range(3)]
    ours, theirs = parse_toml_model(RING), mb.Network(species, reactions)
    assert ours.names == theirs.names
    assert ours.start.poisson.tolist() == theirs.start.poisson.tolist()
    assert ours.start.fixed.tolist() == theirs.start.fixed.tolist()
    for state in np.random.default_rng(0).integers(0, 5, (10, 6)):
        assert jumps(ours, state, 0.3) == pytest.approx(jumps(theirs, state, 0.3))


@pytest.mark.parametrize("periodic", [False, True, [True, False, True]])
@pytest.mark.parametrize("shape", [(3, 4, 2), (1, 5, 3)])
def test_grid_is_a_kronecker_sum_of_lines(shape, periodic):
    wanted = np.zeros((1, 1))
    for length, wraps in zip(shape, np.broadcast_to(periodic, 3), strict=True):
        line = np.roll(np.eye(length), 1, 1) if wraps and length > 1 else np.eye(length, k=1)
        wanted = np.kron(wanted, np.eye(length)) + np.kron(np.eye(len(wanted)), line + line.T)
    network = mb.SpatialNetwork(mb.Grid(shape, periodic=periodic), {"A": 1}, hopping={"A": 1})
    assert hop_rates(network).tolist() == wanted.tolist()
    assert network.names[shape[2] + 1] == "A_0_1_1"


def test_graph_takes_names_weights_directions_and_lonely_sites():
    edges = [("a", "b", "w"), ("b", "c"), ("c", "b", 5)]
    graph = mb.Graph(edges, nodes=["a", "b", "c", "d"], directed=True)
    network = mb.SpatialNetwork(
        graph, {"A": 0}, [], {"w": 3, "D": [1, 2, 4, 8]}, hopping={"A": "D"}
    )
    assert network.names == ("A_a", "A_b", "A_c", "A_d")
    assert hop_rates(network).tolist() == [[0, 3, 0, 0], [0, 0, 2, 0], [0, 20, 0, 0], [0] * 4]
    star = mb.SpatialNetwork(mb.Graph([(0, 1), (0, 2)]), {"A": 0}, hopping={"A": "1 / degree"})
    assert hop_rates(star).sum(axis=1).tolist() == [1, 1, 1]


def test_means_obey_the_diffusion_equation():
    network = mb.SpatialNetwork(mb.Grid([3]), {"A": [4, 0, 0]}, hopping={"A": [1, 2, 3]})
    flow = np.array([[-1, 2, 0], [1, -4, 3], [0, 2, -3]])
    moments = mb.answer_with("characteristics", mb.pose(network, "moments", 0.7))
    assert moments.mean[0] == pytest.approx(scipy.linalg.expm(0.7 * flow) @ [4, 0, 0])


def test_rates_see_the_counts_and_rules_of_their_own_site_and_exclusion_blocks_hops():
    network = mb.SpatialNetwork(
        mb.Grid([2]),
        {"A": mb.Species(0, max=1), "B": 0},
        hopping={"A": "R"},
        rules={"R": "1 + B"},
    )
    assert jumps(network, [1, 0, 6, 9]) == {(-1, 1, 0, 0): 7}
    assert jumps(network, [1, 1, 6, 9]) == {}
    assert network.output_names[-2:] == ("R_0", "R_1")


def test_declared_names_win_over_coordinates():
    network = mb.SpatialNetwork(mb.Ring(3), {"A": "x + site"}, parameters={"x": 10})
    assert network.start.fixed.tolist() == [10, 11, 12]


def test_plain_name_is_the_total_in_a_question():
    network = parse_toml_model(RING)
    observable = mb.pose(network, "observable", 1, observable="A - B_2").observable
    assert network.evaluate(observable, np.array([[1, 2, 4, 8, 16, 32]])).tolist() == [-25]


def test_set_and_hold_reach_all_sites_or_one():
    network = parse_toml_model(RING).changed({"A_1": 9, "A": 2, "B": 1, "L": 4}, hold=["B_0"])
    assert network.start.mean.tolist() == [2, 9, 2, 2, 1, 1, 1, 1]
    assert network.changed({"D": 1}).start.mean[1] == 9
    assert network.changed({"A": 3}).start.mean[1] == 3
    assert abs(network.stoichiometry[:, 4:]).sum(axis=0).tolist() == [0, 1, 1, 1]
    assert not network.changed(hold=["B"]).stoichiometry[:, 4:].any()
    with pytest.raises(mb.InputError, match="unknown parameter or species 'A_7'"):
        network.changed({"A_7": 1})


@pytest.mark.parametrize(
    ("species", "space", "cause"),
    [
        ("1", "ring = 0", "at least one site"),
        ("1", "ring = 2.5", "whole number"),
        ("1", "grid = [1000, 1000]", "1,000,000 sites are past the limit of 100,000"),
        ("1", "grid = [10, 10, 10, 10, 10]\nhopping = 1\nperiodic = true", "limit of 1,000,000"),
        ("1", "grid = 4", "list of 1 to"),
        ("1", "grid = [2, 2]\nperiodic = 'yes'", "periodic is true or false"),
        ("1", "ring = 3\ngrid = [3]", "one of ring, grid and edges"),
        ("1", "ring = 3\nhoping = 1", "did you mean 'hopping'"),
        ("1", "ring = 3\nhopping = { B = 1 }", "unknown species 'B'"),
        ("1", "ring = 3\nhopping = 'x - 1'", r"A_0 -> A_1\): the rate is negative"),
        ("1", "ring = 3\nhopping = 't * (1 / x)'", "hopping of A"),
        ("'1 / x'", "ring = 3", "species A: is inf on site 0"),
        ("'x / 2'", "ring = 3", "species A_1: a count must be a whole number"),
        ("[1, 2]", "ring = 3", "lists 2 values for 3 sites"),
        ("1\nA_1 = 2", "ring = 3", "clashes"),
        ("1", "edges = [[0, 1], [1, 0]]", "listed twice"),
        ("1", "edges = [[0, 0]]", "to itself"),
        ("1", "edges = [[0, -1]]", "whole number from 0"),
        ("1", "edges = [[0, 5]]\nnodes = 3", "unknown site '5'"),
        ("1", "edges = [[0, 1, -2]]", "weight is negative"),
        ("1", "edges = [0, 1]", "must list two sites"),
        ("1", "edges = [[0, 99999999999]]", "past the limit"),
    ],
)
def test_bad_space_names_its_cause(species, space, cause):
    with pytest.raises(mb.InputError, match=cause):
        parse_toml_model(f"[species]\nA = {species}\n[space]\n{space}")
