"""The law of one species, out of a joint law."""

from __future__ import annotations

import numpy as np

from masterbench.answer import Density, Distribution
from masterbench.arrays import Floats


def marginal(law: Distribution | Density, column: int) -> tuple[Floats, Floats]:
    """The values of one species, and their probability or density with one row a time."""
    if isinstance(law, Density):
        return law.grid, law.density
    counts, position = np.unique(law.states[:, column], return_inverse=True)
    rows = [np.bincount(position, row, len(counts)) for row in law.probabilities]
    return counts.astype(np.float64), np.array(rows, dtype=np.float64)
