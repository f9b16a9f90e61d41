"""``masterbench convert``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from . import flags
from .common import Format, FormatFlag, print_table


def command(
    model: flags.Model,
    out: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .xml, .sbml or .toml.")],
    set_: flags.Set = None,
    hold: flags.Hold = None,
    style: FormatFlag = Format.text,
) -> None:
    """Write a model as SBML or TOML."""
    from masterbench.commands.convert import convert

    print_table(convert(model, out, **flags.changes(set_, hold)), style)
