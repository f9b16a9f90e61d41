"""The sum over paths, with their waiting times convolved exactly."""

from __future__ import annotations

import numpy as np

from masterbench.answer import Answer
from masterbench.arrays import Floats
from masterbench.claims import Claim, Exact
from masterbench.jit import kernel
from masterbench.method import Method
from masterbench.model.state_index import Indices
from masterbench.problem import Problem
from masterbench.settings import Settings

from ..matrix._following import LIMITS, follow
from ..matrix._frontier import OUTSIDE
from ..matrix._jensen import poisson_terms
from ..matrix._march import ROUNDING, March
from ._summation import Leg, sum_legs

_MOST_ENDS = 8
_NUMBERS_A_STATE = 100  # so that the limit of states is also one of memory


class PathSum(Method):
    """Add up the probabilities of all paths, in the order of their number of jumps.

    A path's probability is the product of its jump rates and a convolution of its waiting times.
    Paths of one length that end in one state go on alike, so they are extended as one bundle. A
    bundle that is too unlikely to be completed in time is left out, and its mass enters the error
    bound. Long times are cut into legs of up to a few hundred jumps.

    The usual formula for the convolution divides by differences of exit rates, and fails where
    they are close. Here a convolution is a sum of gamma densities of one common rate, and each
    further waiting time updates the weights by sums of positive numbers. Equal and nearly equal
    exit rates therefore keep full accuracy. It claims tol in total variation and above a floor.

    It suits processes that make few jumps. It costs some hundred times as much as uniformization,
    which does not keep the lengths apart. Weber and Frey, section 1.4 and appendix B.
    """

    name = "path-sum"
    family = "paths"
    quantities = ("distribution", "moments", "observable")
    limits = LIMITS

    def claim(self, problem: Problem, settings: Settings) -> Claim:
        return Exact(tails=True)

    def solve(self, problem: Problem, settings: Settings) -> Answer:
        return follow(problem, settings, lambda march, _: sum_legs(march, _leg, _MOST_ENDS))


def _leg(march: March, ends: tuple[float, ...], rate: float, allowance: float) -> Leg:
    window, cut = march.window, max(allowance / 10, 1e-320)
    weights, _, later = poisson_terms(rate * (np.array(ends) - march.time), cut)
    longest, channels = len(later), window.rates.shape[1]
    march.lookout.require_states(len(window) * 2 * longest / _NUMBERS_A_STATE, march.room)
    each_weight = 2.5 + 0.4 * (channels + len(ends))
    march.lookout.require(len(window) * longest**2 * each_weight / 20)
    laws, dwell, dropped, updates, jumps = _bundles(
        window.rates / rate,
        window.targets,
        (rate - window.exits) / rate,
        march.law,
        np.ascontiguousarray(weights.T),
        later,
        allowance / 2 / (len(window) * longest),
    )
    march.lookout.spend(updates * each_weight + 2.0 * len(window) * longest)
    march.steps += jumps
    left = float(dwell @ np.where(window.targets == OUTSIDE, window.rates / rate, 0.0).sum(axis=1))
    rounding = ROUNDING * longest * (2 * channels + 18)
    return Leg(laws, dwell, left, dropped + 4 * cut, rounding)


@kernel(fastmath={"reassoc", "contract"})
def _bundles(
    chances: Floats,
    targets: Indices,
    staying: Floats,
    law: Floats,
    weights: Floats,
    later: Floats,
    least: float,
) -> tuple[Floats, Floats, float, int, int]:
    """The laws, the dwell in ticks, the mass dropped, the updates made and the longest path.

    Entry k of a bundle weighs the gamma density of shape k, in the time at which it is entered.
    ``weights`` holds the chance of exactly k ticks by each end, and ``later`` that of more.
    """
    size, longest = len(law), len(later)
    bundles, ahead = np.zeros((size, longest + 1)), np.zeros((size, longest + 1))
    entered, next_entered = np.zeros(size), np.zeros(size)
    laws, dwell = np.zeros((len(weights), size)), np.zeros(size)
    for state in range(size):
        bundles[state, 0] = entered[state] = law[state]
    dropped, updates, most_jumps = 0.0, 0, 0
    for jumps in range(longest):
        for state in range(size):
            if entered[state] == 0:
                continue
            bundle, orders = bundles[state, jumps:], longest - jumps
            if entered[state] <= least:
                dropped += entered[state]
            else:
                carried, stay, waited, chance_of_more = 0.0, staying[state], 0.0, later[jumps:]
                for k in range(orders):
                    carried = bundle[k] = bundle[k] + stay * carried
                    waited += carried * chance_of_more[k]
                dwell[state] += waited
                for end in range(len(weights)):
                    total, chance_of_k = 0.0, weights[end, jumps:]
                    for k in range(orders):
                        total += bundle[k] * chance_of_k[k]
                    laws[end, state] += total
                for channel in range(chances.shape[1]):
                    target, chance = targets[state, channel], chances[state, channel]
                    if target >= 0 and chance * waited > 0:
                        next_entered[target] += chance * waited
                        extended = ahead[target, jumps + 1 :]
                        for k in range(orders):
                            extended[k] += chance * bundle[k]
                updates, most_jumps = updates + orders, jumps
            entered[state] = 0.0
            for k in range(orders + 1):
                bundle[k] = 0.0
        bundles, ahead, entered, next_entered = ahead, bundles, next_entered, entered
    return laws, dwell, dropped, updates, most_jumps
