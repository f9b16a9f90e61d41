"""The weak order of tau-leaping: ``python -m benchmarks.studies.leap_order``.

Immigration and death from a million, against the exact mean and variance at t = 1.
"""

from __future__ import annotations

import math

import numpy as np

from masterbench import Moments, Network, Reaction, Settings, answer_with, pose

START, INFLOW = 10**6, 2e5
LADDERS = {"step": (1 / 8, 1 / 16, 1 / 32, 1 / 64), "epsilon": (0.08, 0.04, 0.02, 0.01)}


def main() -> None:
    network = Network({"X": START}, [Reaction("0 -> X", INFLOW), Reaction("X -> 0", 1)])
    kept = math.exp(-1)
    exact = np.array([START * kept, START * kept * (1 - kept)]) + INFLOW * (1 - kept)
    for option, values in LADDERS.items():
        errors = []
        for value in values:
            settings = Settings(samples=500_000, options={option: value})
            found = answer_with("tau-leap", pose(network, "moments", 1), settings)
            assert isinstance(found, Moments)
            errors.append(np.ravel([found.mean, found.variance]) / exact - 1)
            print(f"{option} = {value:g}: mean {errors[-1][0]:+.2%}, variance {errors[-1][1]:+.2%}")
        order = np.polyfit(np.log(values), np.log(np.abs(errors)[:, 0]), 1)[0]
        print(f"order of the mean in {option}: {order:.2f}")


if __name__ == "__main__":
    main()
