"""Reach a Dask scheduler."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from masterbench.errors import InputError, SolveError, shorten

CONNECT_SECONDS = 10.0


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A ``distributed.Client`` for an address. A client that is handed in stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "masterbench[dask]"') from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise InputError(f"the Dask client is {scheduler.status}, not running")
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    # Given no address, Dask would start a cluster of its own.
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"a scheduler is an address or a Dask client, not {shorten(scheduler)!r}")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{shorten(address)!r} is no scheduler address, such as tcp://host:8786: "
            f"{shorten(error)}"
        ) from None
    except OSError:
        raise SolveError(
            f"no Dask scheduler answered at {shorten(address)} within {CONNECT_SECONDS:g} s"
        ) from None
    with client:
        yield client
