"""Put each diffusion's reference back into the equations of its own drift and variance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from masterbench.cases._diffusions import ExactDiffusion
from masterbench.registry import case_names, get_case


def questions(*quantities):
    return [
        pytest.param(question, id=f"{case}/{question.name}")
        for case in case_names()
        for question in get_case(case).questions()
        if isinstance(question.exact, ExactDiffusion) and question.exact.quantity in quantities
    ]


def integral(grid, values):
    return make_interp_spline(grid, values, k=5).integrate(grid[0], grid[-1])


def assert_sum_vanishes(terms, tolerance):
    """The terms cancel, and no longer do if one that is there is 1% off."""
    sizes = [abs(term).sum() for term in terms]
    assert abs(sum(terms)).sum() < tolerance * sum(sizes)
    for term in (term for term in terms if term.any()):
        assert abs(sum(terms) + 0.01 * term).sum() > tolerance * sum(sizes)


@pytest.mark.parametrize("question", questions("distribution", "stationary"))
def test_density_solves_the_fokker_planck_equation(question):
    model, exact = question.problem.diffusion, question.exact
    time = exact.times[0] if exact.times else 0.0
    step = 1e-6 * time
    law = replace(exact, times=(time - step, time, time + step) if time else ())().answer
    grid, density = law.grid, law.density[len(law.density) // 2]
    assert integral(grid, density) == pytest.approx(1, abs=law.error_bound)

    def derivative(coefficient, order):
        values = model.evaluate(coefficient, grid, time) * density
        return make_interp_spline(grid, values, k=5)(grid, order)

    slope = (law.density[-1] - law.density[0]) / (2 * step or 1)
    terms = [slope, derivative(model.drift, 1), -derivative(model.variance, 2) / 2]
    assert_sum_vanishes([term * np.gradient(grid) for term in terms], 1e-7)


@pytest.mark.parametrize("question", questions("distribution"))
def test_moments_match_the_density_and_begin_at_the_start(question):
    process, times = question.exact.process, question.problem.times
    law = ExactDiffusion(process, "distribution", times)().answer
    moments = ExactDiffusion(process, "moments", (1e-12, *times))().answer
    first = (moments.mean[0, 0], moments.variance[0, 0])
    assert first == pytest.approx((question.problem.diffusion.start, 0), abs=1e-9)
    for density, (mean,), (variance,) in zip(
        law.density, moments.mean[1:], moments.variance[1:], strict=True
    ):
        assert integral(law.grid, law.grid * density) == pytest.approx(mean, rel=1e-10)
        spread = integral(law.grid, (law.grid - mean) ** 2 * density)
        assert spread == pytest.approx(variance, rel=1e-10)


@pytest.mark.parametrize("question", questions("first-passage"))
def test_passage_solves_the_backward_equation(question):
    model, exact, step = question.problem.diffusion, question.exact, 1e-4

    def unknowns(start, delay=0.0):
        process = replace(exact.process, start=start)
        times = tuple(time + delay for time in exact.times)
        passage = replace(exact, process=process, times=times)().answer
        return np.r_[passage.mean_time, passage.variance_time + passage.mean_time**2, passage.cdf]

    left, here, right = (unknowns(model.start + shift) for shift in (-step, 0, step))
    ageing = (unknowns(model.start, step) - unknowns(model.start, -step))[2:] / (2 * step)
    drift, variance = (
        model.evaluate(part, np.array([model.start])) for part in (model.drift, model.variance)
    )
    terms = [
        drift * (right - left) / (2 * step),
        variance * (right - 2 * here + left) / (2 * step**2),
        np.r_[1, 2 * here[0], -ageing],
    ]
    assert_sum_vanishes(terms, 1e-6)
    arrived = [0, 0] + [1] * len(exact.times)
    assert unknowns(exact.level - 1e-9) == pytest.approx(arrived, abs=1e-7)
    level = np.array([exact.level - 1e-9, exact.level])
    assert model.evaluate(question.problem.target, level).tolist() == [0, 1]
