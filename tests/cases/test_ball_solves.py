"""The truncation bounds hold where a shallow truncation makes the error large."""

from dataclasses import replace

import numpy as np
import pytest
from flint import arb

from masterbench.cases import _references
from masterbench.cases._balls import FIRST_BITS, precision, total
from masterbench.cases._chain import Chain, counts_to
from masterbench.cases._evolution import evolved
from masterbench.cases._long_times import (
    metastable_law,
    passage_time,
    quasi_stationary_law,
    stationary_law,
)
from masterbench.cases._swing import Swing
from masterbench.cases.branching_annihilation import BranchingAnnihilation
from masterbench.cases.growth_decay import GrowthDecay
from masterbench.cases.sis import Sis
from masterbench.errors import SolveError


@pytest.fixture(autouse=True)
def _many_bits():
    with precision(FIRST_BITS):
        yield


def growth_decay(most):
    def jumps(n):
        return [((n + 1,), arb(10)), ((n - 1,), arb(n))]

    return Chain(counts_to(most), jumps, 1 / (most - 10))


def cut(chain, most):
    return replace(chain, states=counts_to(most), return_time=1 / (most - 1))


def extinct(n):
    return n == 0


def assert_bound_is_true_and_of_use(law, truth, factor):
    size = len(law.states)
    assert (law.states == truth.states[:size]).all()
    rows = zip(law.rows, truth.rows, strict=True)
    errors = [total([abs(p - q) for p, q in zip(a, b[:size], strict=True)]) for a, b in rows]
    worst = max(map(float, errors))
    assert worst <= float(law.slack) <= factor * worst
    assert all(total(row[size:]) <= law.unlisted for row in truth.rows)


@pytest.mark.parametrize(
    "times",
    [(0.25, 1.0, 3.0), (0.5, 100.0), (0.1, 100.0)],
    ids=["series", "equal-steps", "one-exponential-a-span"],
)
def test_law_in_time(times):
    law = evolved(growth_decay(40), (5,), times)
    assert_bound_is_true_and_of_use(law, GrowthDecay().law(times), 3)


@pytest.mark.parametrize("anchor", [0, 10])
def test_stationary_law(anchor):
    law = stationary_law(growth_decay(30), (anchor,))
    assert_bound_is_true_and_of_use(law, GrowthDecay().stationary(), 1e6)


def test_quasi_stationary_law():
    process = BranchingAnnihilation(30)
    law = quasi_stationary_law(cut(process.chain(1e-30), 60), extinct)
    assert_bound_is_true_and_of_use(law, process.quasi_stationary(), 1e6)


def test_passage_time():
    process = BranchingAnnihilation(8, start=4)
    rough = passage_time(cut(process.chain(1e-30), 22), (4,), extinct, (2.0,))
    truth = process.passage((2.0,))
    balls = zip(*((p.mean, p.variance, *p.cdf) for p in (rough, truth)), strict=True)
    for wide, tight in balls:
        assert wide.contains(tight)
        assert 1e-12 < wide.rad() / tight < 1e-2


def test_slowest_mode_agrees_with_the_matrix_exponential():
    chain, times = Sis(8, hosts=24).chain(0), (2.0**32, 2.0**36)
    late, full = metastable_law(chain, (3,), (0,), times), evolved(chain, (3,), times)
    assert 0.01 < full.rows[0][0] < full.rows[1][0] < 0.99
    ours, theirs = (np.array(law.rows, dtype=float) for law in (late, full))
    assert ours == pytest.approx(theirs, rel=1e-15, abs=0)


def test_what_has_no_bound_is_refused():
    with pytest.raises(NotImplementedError, match="long-lived"):
        Sis(0.5, hosts=8, start=2).quasi_stationary()
    with pytest.raises(NotImplementedError, match="not died out"):
        metastable_law(Sis().chain(0), (3,), (0,), (1.0,))
    with pytest.raises(NotImplementedError, match="constant rates"):
        GrowthDecay(swing=Swing(0.5)).ask("periodic", "stationary")


def test_precision_rises_until_the_ball_is_tight():
    def cancelling():
        return _references.rounded([(arb(10) ** 600 + arb(1) / 3) - arb(10) ** 600])

    assert _references.refined(cancelling) == pytest.approx([1 / 3], rel=1e-15)
    with pytest.raises(SolveError, match="not tight"):
        _references.refined(lambda: _references.rounded([arb(1, 1e-10)]))
