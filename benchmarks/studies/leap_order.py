"""The weak order of tau-leaping: ``python -m benchmarks.studies.leap_order``.

Immigration and death from a million, against the exact mean at t = 1.
"""

from __future__ import annotations

import math

import numpy as np

from masterbench import Moments, Network, Reaction, Settings, answer_with, pose

START, INFLOW = 10**6, 2e5
LADDERS = {"step": (1 / 8, 1 / 16, 1 / 32, 1 / 64), "epsilon": (0.08, 0.04, 0.02, 0.01)}


def main() -> None:
    network = Network({"X": START}, [Reaction("0 -> X", INFLOW), Reaction("X -> 0", 1)])
    exact = START * math.exp(-1) - INFLOW * math.expm1(-1)
    for option, values in LADDERS.items():
        errors = []
        for value in values:
            settings = Settings(options={option: value})
            found = answer_with("tau-leap", pose(network, "moments", 1), settings)
            assert isinstance(found, Moments)
            errors.append(found.mean.item() / exact - 1)
            print(f"{option} = {value:g}: the mean is off by {errors[-1]:+.2%}")
        print(f"order in {option}: {np.polyfit(np.log(values), np.log(np.abs(errors)), 1)[0]:.2f}")


if __name__ == "__main__":
    main()
