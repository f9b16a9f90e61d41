import os
import signal
from typing import NamedTuple

import pytest

# Test processes run side by side, so each keeps its linear algebra to one thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A background job inherits an ignored SIGINT, under which the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    """Run the command line in this process, and give its exit code and output."""
    from masterbench.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Ran(stopped.value.code or 0, *capsys.readouterr())

    return run
