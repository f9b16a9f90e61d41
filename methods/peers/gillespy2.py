"""GillesPy2."""

from __future__ import annotations

import hashlib
import os
import shutil
import sys
import tempfile
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from masterbench.arrays import Floats, Ints
from masterbench.errors import SolveError, shorten
from masterbench.jit import cache_dir, load, store
from masterbench.model import Network
from masterbench.model.expression import Name, Number
from masterbench.problem import Problem

from ._laws import laws_of, names_of, text_of, why_not_plain
from ._peer import Peer, Simulate

_LARGEST_COUNT = 2**31 - 1

# GillesPy2's own build, but optimised, and with the objects that no model changes kept.
_BUILD_SCRIPT = """\
import SCons.Defaults
SCons.Defaults.ConstructionEnvironment["CPPFLAGS"] = ["-O2"]
{keep}
exec(open(ARGUMENTS["ORIGINAL"]).read())
"""


class GillesPy2(Peer):
    """The direct method of the package GillesPy2, compiled from C++ for each model.

    This is its SSACSolver, built with optimisation and with the parameters as data, so that one
    build serves every model of a structure. It claims the exact law, and is here to be compared
    with ssa. Its counts have 32 bits and no sign, it has neither events nor rates that depend on
    the time, and each distinct start costs a new process. Review: section 1.4.
    """

    name = "gillespy2"
    module = "gillespy2"
    work_of_a_call = 5e6
    work_of_a_run = 1.5e4

    def work_of_a_jump(self, network: Network) -> float:
        return 80 + 5 * len(network.channels)

    def why_not(self, problem: Problem) -> str | None:
        network = problem.network
        if reason := super().why_not(problem) or why_not_plain(network):
            return reason
        if shutil.which("g++") is None:
            return "needs the compiler g++"
        if network.structure.signed or network.start.mean.max() > _LARGEST_COUNT / 2:
            return "has counts of 32 bits, without a sign"
        return None

    def build(self, network: Network) -> Simulate:
        names, values, reactions = names_of(network), dict[str, float](), []

        def leaf(node: Number | Name) -> str:
            if isinstance(node, Name):
                return f"(1.0 * {node.name})"  # or C++ would subtract without a sign
            values[name := f"k{len(values)}_"] = node.value
            return name

        for reactants, products, propensity, _ in laws_of(network):
            law = text_of(propensity, leaf, "pow({}, {})")
            reactions.append((tuple(reactants.items()), tuple(products.items()), law))
        solver = _solver(tuple(names), tuple(values), tuple(reactions))

        def simulate(start: Ints, runs: int, times: Floats, random: np.random.Generator) -> Ints:
            given = values | dict(zip(names, start.tolist(), strict=True))
            seed = int(random.integers(1, _LARGEST_COUNT))
            end, steps = float(times[-1]), len(times)
            solver.model.tspan = None  # The last run left its grid there.
            [table] = solver.run(
                t=end,
                increment=end / steps,
                number_of_trajectories=runs,
                seed=seed,
                variables=given,
            )
            if solver.rc:
                raise KeyboardInterrupt  # GillesPy2 swallows it, and hands back what it has.
            columns = [1 + solver.species.index(name) for name in names]
            return np.asarray(table[:, 1:, columns], dtype=np.int64)

        return simulate


@lru_cache(maxsize=32)
def _solver(names: tuple[str, ...], constants: tuple[str, ...], reactions: tuple[Any, ...]) -> Any:
    import gillespy2

    model = gillespy2.Model(name="model")
    model.add_species([gillespy2.Species(name, 0, mode="discrete") for name in names])
    model.add_parameter([gillespy2.Parameter(name, 1) for name in constants])
    for number, (taken, given, law) in enumerate(reactions):
        sides = {"reactants": dict(taken), "products": dict(given)}
        model.add_reaction(gillespy2.Reaction(f"r{number}_", propensity_function=law, **sides))
    key = repr((version("gillespy2"), _BUILD_SCRIPT, names, constants, reactions))
    folder = tempfile.TemporaryDirectory(prefix="masterbench-")
    program = _executable(model, hashlib.sha256(key.encode()).hexdigest()[:40], Path(folder.name))

    class Solver(gillespy2.SSACSolver):  # type: ignore[misc]
        kept = folder

        def _build(self, *_: Any) -> str:
            return str(program)

        def _format_output(self, trajectories: Any) -> Any:
            return [trajectories]  # one array, and no dictionary for each run

    return Solver(model, variable=True)


def _executable(model: Any, digest: str, folder: Path) -> Path:
    from gillespy2.core.gillespyError import BuildError
    from gillespy2.solvers.cpp.build.build_engine import BuildEngine

    kept, program = cache_dir() / "gillespy2", folder / "simulation.exe"
    if (content := load(kept / digest)) is None:
        store(kept / "script", b"")
        keep = "CacheDir(ARGUMENTS['KEPT'])" if os.access(kept, os.W_OK) else ""
        engine = BuildEngine(output_dir=str(folder / "build"))
        original, engine.makefile = engine.makefile, folder / "build" / "SConstruct"
        engine.makefile.write_text(_BUILD_SCRIPT.format(keep=keep))
        engine.prepare(model, variable=True)
        # GillesPy2 would look for SCons outside a virtual environment.
        engine.make.scons_cmd = [sys.executable, "-m", "SCons"]
        try:
            built = engine.build_simulation("ssa", {"original": original, "kept": kept / "objects"})
        except BuildError as error:
            raise SolveError(
                f"GillesPy2 could not build the model: {shorten(error, 2000)}"
            ) from None
        store(kept / digest, content := Path(built).read_bytes())
    program.write_bytes(content)
    program.chmod(0o700)
    return program
