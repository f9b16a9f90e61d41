"""Find methods and cases. A built-in one is the file of its name, and is imported on demand."""

from __future__ import annotations

import importlib
import inspect
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from masterbench.case import Case
from masterbench.errors import unknown
from masterbench.method import Method

Entry = TypeVar("Entry")

FAMILIES = ("matrix", "paths", "low noise", "flow", "path integral", "rare event", "auto", "peers")


@cache
def built_in_modules(package: str) -> dict[str, str]:
    """The module of each entry under ``masterbench.<package>``, by the entry's name."""
    root = Path(importlib.import_module(f"masterbench.{package}").__path__[0])
    modules = {}
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root).with_suffix("").parts
        if not any(part.startswith(("_", ".")) for part in parts):
            modules[path.stem.replace("_", "-")] = ".".join(("masterbench", package, *parts))
    return modules


def classes_in(module: ModuleType, base: type[Entry]) -> list[type[Entry]]:
    """The concrete subclasses of ``base`` that ``module`` itself defines."""
    return [
        member
        for member in vars(module).values()
        if inspect.isclass(member)
        and issubclass(member, base)
        and member.__module__ == module.__name__
        and not inspect.isabstract(member)
    ]


def _built_in(package: str, base: type[Entry], name: str) -> Entry:
    modules = built_in_modules(package)
    if name not in modules:
        raise unknown(package.removesuffix("s"), name, modules)
    for found in classes_in(importlib.import_module(modules[name]), base):
        if getattr(found, "name", None) == name:
            return found()
    raise ImportError(f"{modules[name]} defines no {base.__name__} named {name!r}")


def method_names() -> list[str]:
    return list(built_in_modules("methods"))


def case_names() -> list[str]:
    return list(built_in_modules("cases"))


def get_method(name: str) -> Method:
    return _built_in("methods", Method, name)  # type: ignore[type-abstract]


def get_case(name: str) -> Case:
    return _built_in("cases", Case, name)  # type: ignore[type-abstract]
