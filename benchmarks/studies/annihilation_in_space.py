"""Pairs annihilate on a ring: the density falls as t^(-1/2), where the trees give 1/t.

    python -m benchmarks.studies.annihilation_in_space [FIGURE]

Far from the start, the density tends to (8 pi D t)^(-1/2), whatever the rate of annihilation.
"""

import sys
import time

import numpy as np
from matplotlib.figure import Figure

import masterbench as mb

SITES = 10_000
RUNS = 8
TIMES = np.geomspace(0.01, 1000, 21)


def densities(ring, method, **settings):
    started = time.process_time()
    problem = mb.pose(ring, "observable", TIMES, observable=f"A / {SITES}")
    answer = mb.answer_with(method, problem, mb.Settings(**settings))
    late = TIMES >= 100
    slope = np.polyfit(np.log(TIMES[late]), np.log(answer.value[late]), 1)[0]
    print(
        f"{method}: density {answer.value[-1]:.3g} at t = {TIMES[-1]:g}, exponent {slope:.3f} "
        f"from t = 100 on, {time.process_time() - started:.1f} s"
    )
    return answer


def main(path="docs/annihilation-in-space.png"):
    started = time.process_time()
    ring = mb.SpatialNetwork(
        mb.Ring(SITES), {"A": mb.Poisson(1)}, [mb.Reaction("2 A -> 0", 2)], hopping={"A": 1}
    )
    print(f"{ring} built in {time.process_time() - started:.1f} s")
    sampled = densities(ring, "ssa", samples=RUNS)
    trees = densities(ring, "diagrams", options={"loops": 0})
    limit = (8 * np.pi * TIMES) ** -0.5
    print(
        f"the limit gives {limit[-1]:.3g}; ssa's standard error is {sampled.standard_error[-1]:.1g}"
    )

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="time", ylabel="particles a site")
    axes.plot(TIMES[6:], limit[6:], "--", color="#555555", label=r"$(8 \pi D t)^{-1/2}$")
    axes.plot(TIMES, trees.value, color="#d55e00", label="diagrams, tree level: $1/t$")
    axes.plot(TIMES, sampled.value, "o", color="#0072b2", ms=4, label=f"ssa, {RUNS} runs")
    axes.set_title(f"2 A -> 0 on a ring of {SITES:,} sites", fontsize=11)
    axes.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
