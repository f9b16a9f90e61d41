"""How the time and the memory of uniformization grow from ten thousand to a million states.

    python -m benchmarks.studies.state_scaling [WORKERS]

Two independent queues stay in their stationary Poisson laws, for the same number of ticks at each
size. Each size runs in a new process, so that its peak memory is its own.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from scipy.stats import poisson

import masterbench as mb
from masterbench.settings import Settings

TICKS = 1000


def queues(mean):
    reactions = [mb.Reaction(f"0 -> {n}", mean) for n in "XY"]
    reactions += [mb.Reaction(f"{n} -> 0", 1) for n in "XY"]
    network = mb.Network(dict.fromkeys("XY", mb.Poisson(mean)), reactions)
    return mb.pose(network, "distribution", TICKS / (4 * mean))


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(mean, workers):
    settings = Settings(tol=1e-10, workers=workers)
    mb.answer_with("uniformization", queues(5), settings)
    idle, wall, processor = peak_megabytes(), time.perf_counter(), time.process_time()
    answer = mb.answer_with("uniformization", queues(mean), settings)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    peak, states = peak_megabytes(), answer.details["most_states"]
    error = abs(answer.probabilities[0] - poisson.pmf(answer.states, mean).prod(axis=1)).sum() / 2
    each = processor / states / answer.details["steps"] * 1e9
    return (
        f"{states:9,} {answer.details['steps']:6,} {wall:7.2f} {processor:7.2f} {each:8.1f} "
        f"{peak:8.0f} {peak - idle:9.0f} {error:8.1e} {answer.error_bound:8.1e}"
    )


def main():
    workers = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    print("   states  steps  wall s   cpu s  ns each  peak MB  added MB    error    bound")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for mean in (45, 450, 4500):
            print(pool.submit(measure, mean, workers).result(), flush=True)


if __name__ == "__main__":
    main()
