"""Count the work of a solve that refines itself in several passes."""

from __future__ import annotations

from masterbench.errors import SolveError
from masterbench.settings import Settings


class Budget:
    def __init__(self, settings: Settings, task: str, advice: str = "use fsp") -> None:
        self.settings = settings
        self._task, self._advice, self._spent = task, advice, 0.0

    def expect(self, work: float) -> None:
        """Refuse now if ``work`` more would be too much."""
        self.settings.require_work(self._spent + work, self._task, self._advice)

    def spend(self, work: float) -> None:
        self.expect(work)
        self._spent += work

    def hold(self, numbers: float, what: str = "coefficients") -> None:
        """Refuse to keep more ``numbers`` than there may be states."""
        if numbers > self.settings.max_states:
            raise SolveError(
                f"{self._task} needs {numbers:.3g} {what}, past the limit of "
                f"{self.settings.max_states:,}; raise --max-states, or {self._advice}",
                limit="states",
            )
