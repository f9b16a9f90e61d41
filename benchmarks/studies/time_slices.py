"""How the Onsager-Machlup integral converges for each kappa, with state-dependent noise.

Run it as ``python -m benchmarks.studies.time_slices``. It prints a Markdown table.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from masterbench import Density, Diffusion, Settings, answer_with, pose

# The sinh of an Ornstein-Uhlenbeck process, whose density is known.
MODEL = Diffusion(drift="x / 4 - asinh(x) * sqrt(1 + x^2)", variance="(1 + x^2) / 2", start=1)
SLICES = (16, 64, 256, None)


def total_variation(kappa: float, slices: int | None) -> float:
    settings = Settings(options={"kappa": kappa, "slices": slices})
    law = answer_with("onsager-machlup", pose(MODEL, "distribution", 1), settings)
    assert isinstance(law, Density)
    mean, spread = math.asinh(1) / math.e, math.sqrt(1 - math.exp(-2)) / 2
    exact = stats.norm.pdf(np.arcsinh(law.grid), mean, spread) / np.hypot(1, law.grid)
    return float(np.trapezoid(abs(law.density[0] - exact), law.grid) / 2)


if __name__ == "__main__":
    print("| kappa |", " | ".join(f"{n} slices" if n else "default" for n in SLICES), "|")
    print("|---" * (len(SLICES) + 1) + "|")
    for kappa in (0, 0.5, 1):
        print(f"| {kappa} |", " | ".join(f"{total_variation(kappa, n):.1e}" for n in SLICES), "|")
