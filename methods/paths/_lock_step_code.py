"""Generate the inner loop of the direct method for one network, for many trajectories at once.

The function takes the lanes, the program's memory and a number of steps. It runs until a lane
needs attention, and returns the steps left and a mask of lanes for each kind of attention.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from functools import reduce
from typing import Any

from llvmlite import ir

from masterbench.model.functions import COMPARISONS

from ._interpreter import LARGEST_WHOLE_POWER, OPERATIONS
from ._program import Program
from ._vectors import FLOATS, MASK, WIDTH, WORDS, Vector, address_of

# The rows of the lanes. The first four hold the random streams.
TIME, STOP, FIRST_COUNT = 4, 5, 6
# Where the masks lie in the result, above 16 bits for the steps left.
AT_STOP, AT_TARGET, AT_FAULT = 16, 32, 48
MOST_STEPS = 2**16 - 1

_INTRINSICS = {"abs": "fabs"} | {name: name for name in ("sqrt", "floor", "ceil")}
_LANE_BY_LANE = ("pow", "exp", "log", "log2", "log10", "sin", "cos")

# About how many vector instructions each operation takes.
COSTS = {
    **dict.fromkeys(("add", "mul", "neg", "abs", "floor", "ceil"), 1),
    **dict.fromkeys((*COMPARISONS, "and", "or", "not", "heaviside", "select", "min", "max"), 3),
    **dict.fromkeys(_LANE_BY_LANE, 800),
    **{"div": 20, "sqrt": 30, "whole_pow": 12, "smooth_exp": 30, "smooth_pow": 70},
}

_I64 = ir.IntType(64)
_addresses: dict[tuple[bytes, ...], int] = {}


def stepper(program: Program) -> int:
    """The address of the function, which serves every program of this structure."""
    tables = (program.code, program.channels, program.jumps, program.target)
    columns = [table[name].tobytes() for table in tables for name in table.dtype.names]
    key = (b"%d" % len(program.species), *columns)
    if key not in _addresses:
        _addresses[key] = address_of(str(_Writer(program).module), "step")
    return _addresses[key]


def _whole_power(base: Vector, power: Vector) -> Vector:
    """By squaring. The power is data, so that a sweep over it compiles nothing."""
    factors = []
    for bit in range(LARGEST_WHOLE_POWER.bit_length()):
        low_bits = ((power + 2.0**52).view(WORDS) & (1 << bit)) << 52
        factors.append(low_bits.view(FLOATS).compare("!=", 0.0).choose(base, 1.0))
        base = base * base
    product: Vector = reduce(operator.mul, factors)
    return product


def _operate(name: str, a: Vector, b: Vector, c: Vector) -> Any:
    if name in COMPARISONS:
        return a.compare(COMPARISONS[name], b).choose(1.0, 0.0)
    if name in _INTRINSICS or name in _LANE_BY_LANE:
        return a.intrinsic(_INTRINSICS.get(name, name), *[b] * (name == "pow"))
    return {
        "add": lambda: a + b,
        "mul": lambda: a * b,
        "div": lambda: a / b,
        "neg": lambda: a * -1.0,
        "min": lambda: (a.compare("<", b) | a.compare("!=", a)).choose(a, b),
        "max": lambda: (a.compare(">", b) | a.compare("!=", a)).choose(a, b),
        "and": lambda: (a.compare("!=", 0.0) & b.compare("!=", 0.0)).choose(1.0, 0.0),
        "or": lambda: (a.compare("!=", 0.0) | b.compare("!=", 0.0)).choose(1.0, 0.0),
        "not": lambda: a.compare("==", 0.0).choose(1.0, 0.0),
        "heaviside": lambda: a.compare(">=", 0.0).choose(1.0, 0.0),
        "select": lambda: a.compare("!=", 0.0).choose(b, c),
        "whole_pow": lambda: _whole_power(a, b),
        "smooth_pow": lambda: (a.log() * b).exp(),
        "smooth_exp": a.exp,
    }[name]()


class _Writer:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(_I64, [_I64] * 3), "step")
        entry, loop, end = (function.append_basic_block() for _ in range(3))
        self._builder = builder = ir.IRBuilder(entry)
        lanes = builder.inttoptr(function.args[0], FLOATS.as_pointer())
        self._memory = builder.inttoptr(function.args[1], ir.DoubleType().as_pointer())
        rows = [
            builder.gep(lanes, [_I64(row)]) for row in range(FIRST_COUNT + len(program.species))
        ]
        first = [builder.load(row, align=8) for row in rows]
        builder.branch(loop)

        builder.position_at_end(loop)
        steps, state = builder.phi(_I64), [builder.phi(FLOATS) for _ in rows]
        after, masks = self._step([Vector(builder, value) for value in state])
        steps_left = builder.sub(steps, _I64(1))
        last = [vector.value for vector in after]
        for phi, old, new in zip(
            [steps, *state], [function.args[2], *first], [steps_left, *last], strict=True
        ):
            phi.add_incoming(old, entry)
            phi.add_incoming(new, loop)
        calm = builder.icmp_unsigned(
            "==", self._bits(reduce(operator.or_, masks.values())), _I64(0)
        )
        builder.cbranch(
            builder.and_(calm, builder.icmp_unsigned("!=", steps_left, _I64(0))), loop, end
        )

        builder.position_at_end(end)
        for row, value in zip(rows, last, strict=True):
            builder.store(value, row, align=8)
        packed = [builder.shl(self._bits(mask), _I64(shift)) for shift, mask in masks.items()]
        builder.ret(reduce(builder.or_, packed, steps_left))

    def _bits(self, mask: Vector) -> Any:
        return self._builder.zext(mask.view(ir.IntType(WIDTH)).value, _I64)

    def _step(self, state: list[Vector]) -> tuple[list[Vector], dict[int, Vector]]:
        """One jump in each lane, but for those that need attention first."""
        program, (time, stop, *counts) = self._program, state[TIME:]
        self._values = dict(enumerate(counts))
        words = [word.view(WORDS) for word in state[:TIME]]
        exposure, draw = _fraction(words).log_of_normal() * -1.0, _fraction(words)
        sums, sound = [], time.like(1, MASK)
        for channel in program.channels:
            rate = self._propensity(channel)
            if channel["end"] > channel["begin"]:
                sound &= rate.compare(">=", 0.0)
            sums.append(sums[-1] + rate if sums else rate)
        total = sums[-1]
        sound &= total.compare("<", math.inf)
        arrived = time.like(0, MASK)
        for target in program.target:
            arrived = self._formula(target).compare("!=", 0.0)
        # A lane that would pass its next output time stops there: waiting has no memory.
        late = exposure.compare(">", (stop - time) * total)
        halted = late | arrived | ~sound
        level = halted.choose(math.inf, draw * total)
        changes: dict[int, Any] = defaultdict(float)
        earlier = time.like(0, MASK)
        for channel, partial_sum in zip(program.channels, sums, strict=True):
            reached = level.compare("<", partial_sum)
            fires, earlier = reached & ~earlier, reached
            for index, step in program.jumps[channel["first"] : channel["stop"]].tolist():
                changes[index] = fires.choose(float(step), changes[index])
        after = [word.view(FLOATS) for word in words]
        after += [halted.choose(time, time + exposure / total), stop]
        after += [count + changes[i] if i in changes else count for i, count in enumerate(counts)]
        busy = stop.compare(">=", 0.0)
        return after, {AT_STOP: late & busy, AT_TARGET: arrived & busy, AT_FAULT: ~sound & busy}

    def _propensity(self, channel: Any) -> Vector:
        rate, one = self._formula(channel), len(self._program.species)
        factors = channel[["a", "b", "c"]].item()
        for index, offset in zip(
            factors, (0, channel["offset_b"], channel["offset_c"]), strict=True
        ):
            if index != one:
                rate = rate * (self._values[index] - offset if offset else self._values[index])
        return rate

    def _formula(self, formula: Any) -> Vector:
        for operation, to, *slots in self._program.code[formula["begin"] : formula["end"]].tolist():
            self._values[to] = _operate(OPERATIONS[operation], *map(self._value, slots))
        return self._value(int(formula["result"]))

    def _value(self, slot: int) -> Vector:
        if slot not in self._values:
            builder, places = self._builder, ir.VectorType(ir.IntType(32), WIDTH)
            number = builder.load(builder.gep(self._memory, [_I64(slot)]))
            vector = builder.insert_element(FLOATS(ir.Undefined), number, _I64(0))
            self._values[slot] = Vector(
                builder, builder.shuffle_vector(vector, vector, places(None))
            )
        return self._values[slot]


def _fraction(words: list[Vector]) -> Vector:
    """A step of xoshiro256++ in each lane, as in ``streams.step``."""
    a, b, c, d = words
    output: Vector = (a + d).rotated(23) + a
    c, d = c ^ a, d ^ b
    words[:] = a ^ d, b ^ c, c ^ (b << 17), d.rotated(45)
    return output.fraction()
