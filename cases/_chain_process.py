"""A process whose answers all come from a ball solve of its ``Chain``."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

from masterbench.problem import Quantity

from ._balls import Law, State, Times
from ._chain import Chain
from ._evolution import SHALLOW, evolved
from ._long_times import stationary_law
from ._process import Kind, Process


class ChainProcess(Process):
    depth: ClassVar[float] = SHALLOW

    @abstractmethod
    def chain(self, depth: float) -> Chain:
        """The states out to where the law has fallen below about ``depth``."""

    @abstractmethod
    def origin(self) -> State:
        """The fixed start."""

    def likely(self) -> State:
        """A state that is visited often. The likelier it is, the tighter the stationary law."""
        return self.origin()

    def kind(self, quantity: Quantity) -> Kind:
        return "ball solve"

    def law(self, times: Times) -> Law:
        return evolved(self.chain(self.depth), self.origin(), times)

    def stationary(self) -> Law:
        return stationary_law(self.chain(self.depth), self.likely())
