"""Validate and benchmark methods for solving master equations.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts at once.
"""

from __future__ import annotations

import importlib
from typing import Any

_EXPORTS = {
    "answer": ("Density", "Distribution", "Expectation", "FirstPassage", "Moments"),
    "case": ("Case", "Ladder", "Question", "Reference"),
    "claims": ("Approximate", "Exact", "SizeOrder", "StepOrder", "Unbiased"),
    "commands.check": ("check",),
    "commands.compare": ("compare",),
    "commands.convert": ("convert",),
    "commands.dsmts": ("dsmts",),
    "commands.listing": ("list",),
    "commands.operator": ("operator",),
    "commands.portrait": ("portrait",),
    "commands.report": ("report",),
    "commands.run": ("run",),
    "commands.solve": ("find_solution", "solve"),
    "commands.trajectories": ("trajectories",),
    "commands.verify": ("verify",),
    "errors": ("InputError", "MasterbenchError", "MasterbenchWarning"),
    "formats.models": ("load_model",),
    "formats.sbml_writer": ("to_sbml",),
    "method": ("Method",),
    "model": ("Diffusion", "Event", "JointStart", "Network", "Poisson", "Reaction", "Species"),
    "model.declarations": ("Tabulated",),
    "model.jump_moments": ("jump_moments",),
    "model.space": ("Graph", "Grid", "Ring", "SpatialNetwork"),
    "problem": ("Problem", "pose"),
    "settings": ("Option", "Settings"),
    "solving": ("answer_with", "NotApplicableError", "SolveError"),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'masterbench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"masterbench.{_MODULE_OF[name]}"), name)
