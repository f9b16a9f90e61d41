"""One species that lingers near a stable count until a rare fluctuation wipes it out."""

from __future__ import annotations

from ._balls import Law, Passage, State, Times
from ._chain_process import ChainProcess
from ._evolution import SHALLOW
from ._long_times import DEEP, metastable_law, passage_time, quasi_stationary_law

# From here on the slowest mode alone is left, and a matrix exponential would cost far more.
_LATE = 1e9


def _extinct(count: int) -> bool:
    return count == 0


class Population(ChainProcess):
    start: int

    def origin(self) -> State:
        return (self.start,)

    def law(self, times: Times) -> Law:
        if min(times) > _LATE:
            return metastable_law(self.chain(DEEP), self.origin(), (0,), times)
        return super().law(times)

    def quasi_stationary(self) -> Law:
        return quasi_stationary_law(self.chain(DEEP), _extinct)

    def passage(self, times: Times) -> Passage:
        return passage_time(self.chain(SHALLOW if times else DEEP), self.origin(), _extinct, times)
