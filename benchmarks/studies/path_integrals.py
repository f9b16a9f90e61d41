"""The figures of docs/methods/path-integrals.md.

python -m benchmarks.studies.path_integrals [SEEDS]
"""

import sys
import time

import numpy as np

import masterbench as mb
from masterbench.cases.ring_coagulation import RingCoagulation


def answer(method, problem, seed=0, **options):
    return mb.answer_with(method, problem, mb.Settings(seed=seed, options=options))


def imaginary_noise(seeds):
    for equation, exact in (("2 A -> 0", -np.expm1(-2) / 2), ("2 A -> A", -np.expm1(-1))):
        network = mb.Network({"A": mb.Poisson(1)}, [mb.Reaction(equation, 1)])
        problem = mb.pose(network, "moments", 5)
        print(f"{equation} from Poisson(1) at t = 5: the mean is {exact:.4f}")
        try:
            plain, verdict = answer("feynman-kac", problem), "accepted"
        except mb.SolveError as error:
            plain, verdict = error.answer, f"refused ({error.limit})"
        print(f"  feynman-kac {plain.mean[0, 0]:.4f} +- {plain.mean_error[0, 0]:.4f}, {verdict}")
        started = time.process_time()
        runs = [answer("gauge-poisson", problem, seed) for seed in range(seeds)]
        seconds = (time.process_time() - started) / seeds
        means, errors = np.array([(run.mean[0, 0], run.mean_error[0, 0]) for run in runs]).T
        scores = (means - exact) / errors
        print(
            f"  gauge-poisson {means[0]:.4f} +- {errors[0]:.4f} from {runs[0].samples:,} paths in "
            f"{seconds:.1f} s; over {seeds} seeds: error at most {errors.max() / exact:.2%}, "
            f"z has mean {scores.mean():.2f} and rms {np.sqrt(np.mean(scores**2)):.2f}"
        )


def ring():
    question = RingCoagulation((9, 6, 3), 1 / 16).ask("crowded", "moments", (0.25,))
    problem, exact = question.problem, question.exact().answer.mean
    print("ring-coagulation/crowded at t = 0.25: worst relative error of a mean")
    variants = [("coherent-state", {"slices": n}) for n in (16, 32, 64)] + [("coherent-state", {})]
    variants += [("diagrams", {"order": n}) for n in (1, 2, 3, 4)]
    for method, options in [*variants, ("diagrams", {"loops": 0}), ("diagrams", {})]:
        error = abs(answer(method, problem, **options).mean / exact - 1).max()
        print(f"  {method} {options}: {error:.2g}")


if __name__ == "__main__":
    ring()
    imaginary_noise(int(sys.argv[1]) if sys.argv[1:] else 20)
