"""``masterbench verify``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from masterbench.commands import defaults

from . import flags
from .common import Format, FormatFlag, notes_stream, print_json, print_table


def command(
    model: flags.Model,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A table with one column a species: one row a sample, or one row a state with a "
            "`probability` or a `count` column.",
        ),
    ],
    time: Annotated[float | None, typer.Option(metavar="T", help="The time of the table.")] = None,
    quantity: Annotated[
        str, typer.Option(metavar="Q", help="distribution, stationary or quasi-stationary.")
    ] = "distribution",
    tol: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="The total variation allowed.",
            show_default="1e-6 for probabilities, none for samples",
        ),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            parser=flags.count,
            help="The probabilities are the frequencies of N samples.",
        ),
    ] = None,
    false_alarm_rate: Annotated[
        float, typer.Option(metavar="P", help="The chance that correct samples fail.")
    ] = defaults.VERIFY_FALSE_ALARM_RATE,
    set_: flags.Set = None,
    hold: flags.Hold = None,
    max_work: flags.MaxWork = defaults.VERIFY_MAX_WORK,
    style: FormatFlag = Format.text,
) -> None:
    """Judge a solver's samples or probabilities against the exact law. Exits 1 on a misfit."""
    from masterbench.commands.verify import verify
    from masterbench.solution import plain

    table = verify(
        model,
        file,
        time,
        quantity=quantity,
        tol=tol,
        samples=samples,
        false_alarm_rate=false_alarm_rate,
        **flags.changes(set_, hold),
        max_work=max_work,
    )
    verdict = table.attrs
    if style is Format.json:
        print_json(verdict | {"species": plain(table.to_dict("records"))})
    else:
        notes = notes_stream(style)
        print(f"{'pass' if verdict['passed'] else 'FAIL'}: {verdict['summary']}", file=notes)
        print(
            f"{'largest difference' if verdict['passed'] else 'misfit'}: {verdict['where']}",
            file=notes,
        )
        print(f"sensitivity: {verdict['sensitivity']}\n", file=notes)
        print_table(table, style)
    if not verdict["passed"]:
        raise typer.Exit(1)
