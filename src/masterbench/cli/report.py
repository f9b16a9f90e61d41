"""``masterbench report``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .common import Format, FormatFlag, print_json, print_table


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    summary: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write a README.md summary there.")
    ] = None,
    style: FormatFlag = Format.text,
) -> None:
    """Rebuild the report from stored results, without solving again."""
    from masterbench.commands.report import report

    results = report(folder, summary=summary)
    if style is Format.json:
        print_json({"report": str(folder / "index.html"), "rows": len(results)})
    elif style is Format.csv:
        print_table(results, style)
    else:
        print(f"report: {folder / 'index.html'}")
