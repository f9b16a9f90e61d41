"""Numbers and text as the report shows them."""

from __future__ import annotations

import math
import re

from markupsafe import Markup, escape


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    if value == 0 or math.isinf(value) or 0.001 <= abs(value) < 1000:
        return f"{value:.3g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.1e}").replace(".0e", "e")


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    scale, unit = (1, "s") if seconds >= 0.9995 else (1e3, "ms")
    return f"{float(f'{seconds * scale:.2g}'):g} {unit}"


def prose(text: str) -> Markup:
    """A docstring as HTML: paragraphs and code spans, and everything else as text."""
    paragraphs = (
        re.sub(r"``?(.+?)``?", r"<code>\1</code>", str(escape(" ".join(paragraph.split()))))
        for paragraph in text.split("\n\n")
        if paragraph.strip()
    )
    return Markup("".join(f"<p>{paragraph}</p>" for paragraph in paragraphs))
