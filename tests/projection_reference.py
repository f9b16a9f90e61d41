"""Small helpers for the tests of the methods that follow a law through time."""

import itertools

import numpy as np
import scipy.linalg

from masterbench import Network, Reaction, Species, answer_with, pose
from masterbench.settings import Settings


def law_by(method, network, times, **settings):
    return answer_with(method, pose(network, "distribution", times), Settings(**settings))


def fires(equation, propensity):
    return Reaction(equation, propensity=propensity)


def distance(answer, exact, row=-1):
    """The total variation from a law given as a function of the columns of counts."""
    truth = exact(*answer.states.T)
    return (abs(answer.probabilities[row] - truth).sum() + max(1 - truth.sum(), 0)) / 2


def assert_law(answer, exact, tol=1e-8, row=-1, bounded=True):
    error = distance(answer, exact, row)
    assert error <= tol
    if bounded:
        # The references are good to about 1e-13.
        assert error - 1e-13 <= answer.error_bound <= tol


def random_box(seed):
    """A random network on a small box, and its law at any time by a dense exponential."""
    random = np.random.default_rng(seed)
    caps = random.integers(2, 7, random.integers(1, 4))
    names = "ABC"[: len(caps)]
    start = tuple(int(random.integers(cap + 1)) for cap in caps)
    states = list(itertools.product(*(range(cap + 1) for cap in caps)))
    generator, reactions = np.zeros((len(states),) * 2), []
    for _ in range(random.integers(2, 7)):
        change, by = random.integers(-2, 3, len(caps)), random.integers(len(caps))
        a, b = random.uniform(0.1, 3, 2).round(3)
        sides = [
            " + ".join(f"{abs(c)} {n}" for n, c in zip(names, change, strict=True) if c * sign > 0)
            for sign in (-1, 1)
        ]
        reactions.append(fires(f"{sides[0] or 0} -> {sides[1] or 0}", f"{a} + {b} * {names[by]}^2"))
        for column, state in enumerate(states):
            if (after := tuple(state + change)) in states:
                generator[states.index(after), column] += a + b * state[by] ** 2
                generator[column, column] -= a + b * state[by] ** 2
    species = {n: Species(s, max=int(c)) for n, s, c in zip(names, start, caps, strict=True)}

    def exact_at(time):
        law = scipy.linalg.expm(generator * time)[:, states.index(start)].reshape(caps + 1)
        return lambda *counts: law[counts]

    return Network(species, reactions), exact_at
