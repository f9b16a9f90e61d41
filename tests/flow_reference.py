"""The master equation on a plain box, solved by SciPy: the reference for the flow methods."""

import itertools

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

from masterbench import Settings, answer_with, pose


def solved(method, network, quantity="distribution", times=(), *, target=None, **settings):
    return answer_with(method, pose(network, quantity, times, target=target), Settings(**settings))


def distance(law, states, exact):
    """The largest total variation over the times."""
    rows = dict(zip(map(tuple, states.tolist()), np.atleast_2d(exact).T, strict=True))
    for state, row in zip(map(tuple, law.states.tolist()), law.probabilities.T, strict=True):
        rows[state] = rows.get(state, 0) - row
    return np.abs(list(rows.values())).sum(axis=0).max() / 2


class Direct:
    """The counts in ``ranges``; a jump out of them does not happen."""

    def __init__(self, network, *ranges):
        self.network = network
        self.states = np.array(list(itertools.product(*ranges)))
        index = {state: row for row, state in enumerate(map(tuple, self.states.tolist()))}
        ends = [self.states + jump for jump in network.stoichiometry]
        self.ends = np.array(
            [[index.get(tuple(end), row) for row, end in enumerate(e.tolist())] for e in ends], int
        )
        self.start = np.zeros(len(index))
        for state, chance in zip(*network.start.tabulate(1e-15)[:2], strict=True):
            if tuple(state) in index:
                self.start[index[tuple(state)]] = chance

    def matrix(self):
        rates, size = self.network.propensities(self.states), len(self.states)
        places = self.ends.ravel(), np.tile(np.arange(size), len(rates))
        gains = scipy.sparse.csc_array((rates.ravel(), places), shape=(size, size))
        return gains - scipy.sparse.diags_array(rates.sum(axis=0))

    def at(self, times):
        steady = None if self.network.time_dependent else self.matrix()

        def slope(time, law):
            if steady is not None:
                return steady @ law
            flux = self.network.propensities(self.states, time) * law
            return np.bincount(self.ends.ravel(), flux.ravel(), len(law)) - flux.sum(axis=0)

        span = 0, times[-1]
        path = solve_ivp(slope, span, self.start, "DOP853", times, rtol=1e-11, atol=1e-14)
        return self.states, path.y.T

    def stationary(self):
        system = self.matrix().tolil()
        system[0] = 1.0
        return self.states, spsolve(system.tocsc(), np.eye(1, len(self.states))[0])
