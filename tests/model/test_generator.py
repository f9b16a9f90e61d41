"""The enumerated states and the generator agree with a plain search, one state at a time."""

import numpy as np
import pytest

from masterbench.errors import InputError
from masterbench.model import Network, Reaction, Species
from masterbench.model.generator import Generator
from masterbench.model.state_space import TooManyStatesError, reachable

MIXED = Network(
    {"A": 2, "G": Species(0, max=1), "X": Species(0, signed=True), "B": 3},
    [
        Reaction("2 A -> B", 0.7),
        Reaction("B -> 2 A", "1 + sin(t)"),
        Reaction("0 -> G", propensity="A / (1 + t * B)"),
        Reaction("G -> 0", propensity=2),
        Reaction("0 -> X", propensity="G * (3 - X)"),
        Reaction("X -> 0", propensity="0.5 * t"),
        Reaction("X -> 0", propensity=0.25),
    ],
)
LOWER, UPPER = np.array([0, 0, -4, 0]), np.array([6, 1, 9, 9])


def plain_search(network, time):
    """The rates between the states within the bounds, and the leak of each."""
    pending, rates, leaks = [tuple(network.start.fixed)], {}, {}
    while pending:
        if (state := pending.pop()) in leaks:
            continue
        leaks[state] = 0.0
        column = network.propensities(np.array([state]), time)[:, 0]
        for rate, change in zip(column, network.stoichiometry, strict=True):
            after = state + change
            if rate > 0 and (after >= LOWER).all() and (after <= UPPER).all():
                rates[tuple(after), state] = rates.get((tuple(after), state), 0) + rate
                pending.append(tuple(after))
            else:
                leaks[state] += rate
    return rates, leaks


def mixed_space():
    return reachable(MIXED, MIXED.start.fixed[None], LOWER, UPPER, max_states=999, horizon=2)


def test_states_and_rates_match_a_plain_search():
    rates, leaks = plain_search(MIXED, 0.8)
    space = mixed_space()
    assert list(map(tuple, space.states)) == sorted(leaks)
    expected = np.zeros((len(space), len(space)))
    for pair, rate in rates.items():
        expected[tuple(space.find(np.array(pair)))] = rate
    leak = np.array([leaks[tuple(state)] for state in space.states])
    expected -= np.diag(expected.sum(axis=0) + leak)
    generator = Generator(space)
    np.testing.assert_allclose(generator.matrix(0.8).toarray(), expected, rtol=1e-14)


@pytest.mark.parametrize("sink", [False, True])
def test_products_agree_with_the_matrix(sink):
    generator = Generator(mixed_space(), sink=sink)
    matrix, vector = generator.matrix(1.3), np.random.default_rng(1).random(generator.size)
    np.testing.assert_allclose(generator.forward(1.3, vector), matrix @ vector, atol=1e-12)
    np.testing.assert_allclose(generator.backward(1.3, vector), matrix.T @ vector, atol=1e-12)
    assert (abs(matrix.sum(axis=0)).max() < 1e-12) == sink


def test_dropped_states_become_leak():
    space = mixed_space()
    keep = space.states[:, 2] < 2
    whole, part = Generator(space).matrix(1), Generator(space.restricted(keep)).matrix(1)
    np.testing.assert_allclose(part.toarray(), whole.toarray()[np.ix_(keep, keep)], rtol=1e-14)
    assert space.restricted(keep).find(space.states[~keep]).max() == -1


def test_a_rate_that_vanishes_ends_the_search_and_a_stop_does_too():
    chain = Network({"A": 0}, [Reaction("0 -> A", propensity="50000 - A")])
    assert len(reachable(chain, np.array([[0]]), max_states=50_001)) == 50_001
    stop = chain.expression("A >= 7")
    assert len(reachable(chain, np.array([[0]]), max_states=99, stop=stop)) == 8
    with pytest.raises(TooManyStatesError):
        reachable(chain, np.array([[0]]), max_states=50_000)


def test_many_species_with_a_conserved_sum():
    names = [f"S{i}" for i in range(40)]
    hops = [Reaction(f"{a} -> {b}", 1) for a, b in zip(names, names[1:] + names[:1], strict=True)]
    ring = Network(dict.fromkeys(names, 0) | {"S0": 2}, hops)
    assert len(reachable(ring, ring.start.fixed[None], max_states=10**5)) == 40 * 41 // 2


@pytest.mark.parametrize("propensity", ["2.5 - A", "(1 - t) * (3 > A)", "2.5 - A * t"])
def test_a_negative_rate_is_named(propensity):
    network = Network({"A": 0}, [Reaction("0 -> A", propensity=propensity)])
    space = reachable(network, np.array([[0]]), upper=np.array([5]), max_states=99, horizon=2)
    with pytest.raises(InputError, match=r"0 -> A.*propensity is -"):
        Generator(space).matrix(2.0)
    assert Generator(space, lenient=True).rates(2.0).min() == 0
