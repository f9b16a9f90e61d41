"""Models: reaction networks and diffusions."""

from .declarations import Event, JointStart, Poisson, Reaction, Species, Tabulated
from .diffusion import Diffusion
from .network import Network

Model = Network | Diffusion

__all__ = [
    "Diffusion",
    "Event",
    "JointStart",
    "Model",
    "Network",
    "Poisson",
    "Reaction",
    "Species",
    "Tabulated",
]
