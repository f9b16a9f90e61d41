"""``masterbench operator``."""

from __future__ import annotations

from enum import StrEnum
from typing import Annotated

import typer

from . import flags
from .common import print_json


class Style(StrEnum):
    text = "text"
    latex = "latex"
    json = "json"


def command(
    model: flags.Model,
    adjoint: Annotated[
        bool, typer.Option("--adjoint", help="The operator of the backward flow.")
    ] = False,
    doi: Annotated[bool, typer.Option("--doi", help="Replace each c by c + 1.")] = False,
    shift: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Raise one c or a, as in a_A=gamma/mu."),
    ] = None,
    numbers: Annotated[
        bool, typer.Option("--numbers", help="Put in the values of the parameters.")
    ] = False,
    set_: flags.Set = None,
    hold: flags.Hold = None,
    style: Annotated[
        Style, typer.Option("--format", help="What to print on standard output.")
    ] = Style.text,
) -> None:
    """Print the normal-ordered operator Q(c, a) of a network with polynomial rates."""
    from masterbench.commands.operator import operator

    result = operator(
        model,
        adjoint=adjoint,
        doi=doi,
        shift=flags.pairs(shift, "--shift"),
        numbers=numbers,
        **flags.changes(set_, hold),
    )
    if style is Style.json:
        print_json({"species": list(result.names), "text": result.text(), "latex": result.latex()})
    else:
        print(result.latex() if style is Style.latex else result.text())
