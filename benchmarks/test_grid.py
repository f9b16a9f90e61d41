"""The grid that asv tracks, for pytest-benchmark: ``make bench``."""

import math

import pytest

from benchmarks.tracked.grid import CELLS, Solve


@pytest.mark.parametrize("cell", CELLS)
def test_solve(benchmark, cell):
    tracked = Solve()
    tracked.setup(cell)
    benchmark(tracked.solve)
    benchmark.extra_info["error"] = error = tracked.track_error(cell)
    assert math.isfinite(error)
