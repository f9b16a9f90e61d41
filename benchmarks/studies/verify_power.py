"""How often ``verify`` fails correct samples, and how often it catches a wrong rate.

The model is 0 -> X at rate 10 and X -> 0 at rate 1, from X = 5, at t = 1. Its law is a binomial
plus a Poisson, so the samples come from that formula and from no solver of ours.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from masterbench import Network, Reaction, verify

MODEL = Network({"X": 5}, [Reaction("0 -> X", 10), Reaction("X -> 0", 1)])
COUNTS = np.arange(80)
SAMPLES = 400_000


def p_values(samples: int, repeats: int, birth: float = 10.0, death: float = 1.0) -> np.ndarray:
    survival = math.exp(-death)
    newcomers = stats.poisson.pmf(COUNTS, birth / death * (1 - survival))
    law = np.convolve(stats.binom.pmf(COUNTS, 5, survival), newcomers)[: len(COUNTS)]
    histograms = np.random.default_rng(0).multinomial(samples, law, repeats)
    return np.array(
        [verify(MODEL, {"X": COUNTS, "count": h}, 1).attrs["p_value"] for h in histograms]
    )


def main() -> None:
    for samples in (100, SAMPLES):
        found = p_values(samples, 2000)
        alarms = ", ".join(f"{(found < rate).sum()} at {rate:g}" for rate in (0.001, 0.01, 0.1))
        print(f"correct, {samples:,} samples, false alarms in {len(found):,} runs: {alarms}")
    shift = verify(MODEL, {"X": [8], "count": [SAMPLES]}, 1)["detectable_shift"][0]
    faults = {
        "birth rate 1% high": {"birth": 10.1},
        "death rate 1% high": {"death": 1.01},
        f"mean off by the stated {shift:.3f}": {"birth": 10 + shift / (1 - math.exp(-1))},
    }
    for name, rates in faults.items():
        found = p_values(SAMPLES, 200, **rates)
        print(
            f"{name}, {SAMPLES:,} samples: caught in {(found < 0.001).sum()} of {len(found)} runs"
        )


if __name__ == "__main__":
    main()
