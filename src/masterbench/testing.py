"""An assertion for the test suite of your own solver."""

from __future__ import annotations

from typing import Any

from masterbench.commands.verify import verify
from masterbench.formats.models import ModelSource

__all__ = ["assert_matches"]

# A suite has many tests and runs often, so it needs rarer false alarms than one check does.
SUITE_FALSE_ALARM_RATE = 1e-6


def assert_matches(
    model: ModelSource, output: Any, time: float | None = None, **flags: Any
) -> None:
    """Raise ``AssertionError``, saying where the misfit lies, unless ``output`` fits ``model``.

    The arguments are those of ``masterbench.verify``, but that ``false_alarm_rate`` is 1e-6.
    """
    __tracebackhide__ = True
    flags.setdefault("false_alarm_rate", SUITE_FALSE_ALARM_RATE)
    table = verify(model, output, time, **flags)
    if not table.attrs["passed"]:
        verdict = f"{table.attrs['summary']}: {table.attrs['where']}"
        raise AssertionError(f"{verdict}\n{table.to_string(index=False, max_rows=20)}")
