"""Parse TOML, and say in a user's terms what is wrong with it."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from masterbench.errors import InputError, shorten

# tomllib takes quadratic time and memory on a key with many dots.
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}"""
)
_HINTS = (
    ("[\u2018\u2019\u201c\u201d\u201e]", 'use straight quotes, "like these"'),
    (r"=\s*-?[0-9]+,[0-9]", "write decimals with a point, and no thousands separator"),
    (r"=\s*-?(\.[0-9]|[0-9]+\.(?![0-9]))", "write a digit on both sides of the point, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"^\s*\[(reactions|events)\]", "write each under its own heading, with two brackets"),
    (r"^\s*\w*[^\x00-\x7f]\w*\s*=", "put a name with other letters than a-z in quotes"),
    (r"^\s*\w+\s*:", "write = in place of the colon"),
    (r"^\s*(//|%|;)", "start a comment with #"),
    (
        r"""^\s*\w+\s*=\s*(?![-+0-9._e]+\s*(#|$))[^"'\[{\s]""",
        "put a formula or an equation in quotes",
    ),
)


def parse_toml(text: str) -> dict[str, Any]:
    too_deep = InputError("is nested too deeply to be a model")
    if _LONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except ValueError:
        raise InputError("has a number of more than 4,300 digits") from None


def _explained(message: str, text: str) -> str:
    cause, _, where = message.rpartition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", where)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = shorten(lines[number - 1].strip())
    cause = shorten(cause, 200).replace("Cannot overwrite a value", "it is given twice")
    hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
    return f"line {number}, {line!r}, is not valid TOML: {cause[:1].lower()}{cause[1:]}{hint}"
