"""``masterbench convert``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .common import (
    Format,
    FormatFlag,
    HoldFlag,
    ModelArgument,
    SetFlag,
    parse_pairs,
    print_table,
    split_list,
)


def command(
    model: ModelArgument,
    out: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .xml, .sbml or .toml.")],
    set_: SetFlag = None,
    hold: HoldFlag = None,
    style: FormatFlag = Format.text,
) -> None:
    """Write a model as SBML or TOML."""
    from masterbench.commands.convert import convert

    print_table(convert(model, out, set=parse_pairs(set_, "--set"), hold=split_list(hold)), style)
