"""The lattices of the case tend to its kernel, in any number of dimensions."""

import numpy as np
import pytest
import scipy.linalg
from flint import arb

from masterbench.cases.gaussian_kernel import Lattice, heat_kernel


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_lattice_tends_to_the_kernel_as_the_square_of_its_spacing(dimensions):
    errors = []
    for side in (16, 32):
        lattice, spacing = Lattice(side, dimensions, 6 / side), 6 / side
        density = lattice.chances(0.5)[0] / spacing**dimensions
        errors.append(float(density / heat_kernel(arb(0), arb(0.25), dimensions)) - 1)
    assert abs(errors[1]) < 0.03
    assert 4 < errors[0] / errors[1] < 5


def test_moments_solve_the_equation_of_the_networks_own_hops():
    lattice = Lattice(4, 2)
    network = lattice.model()
    flow = network.stoichiometry.T @ network.propensities(np.eye(16, dtype=np.int64))
    chances = scipy.linalg.expm(0.3 * flow)[:, 0]
    moments = lattice.ask("plane", (0.3,)).exact().answer
    assert moments.mean[0] == pytest.approx(40 * chances, rel=1e-12)
    assert moments.variance[0] == pytest.approx(40 * chances * (1 - chances), rel=1e-12)
