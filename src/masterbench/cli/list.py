"""``masterbench list``."""

from __future__ import annotations

from typing import Annotated

import typer

from .common import Format, FormatFlag, PluginFlag, print_table


def command(
    what: Annotated[str, typer.Argument(metavar="methods|cases", help="What to list.")],
    plugin: PluginFlag = None,
    style: FormatFlag = Format.text,
) -> None:
    """List the methods or the cases. JSON adds options, limits and questions."""
    from masterbench.commands import listing

    table = listing.list(what, plugins=plugin or ())
    brief = [column for column in ("name", "family", "summary") if column in table]
    print_table(table if style is Format.json else table[brief], style)
