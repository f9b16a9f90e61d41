"""Screen XML before libsbml sees it: no entities, and nothing deep enough to exhaust its stack."""

from __future__ import annotations

import re
from xml.parsers import expat

from masterbench.errors import InputError, shorten

MAX_XML_DEPTH = 500
MAX_OPERANDS = 2_000

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (\w+)")
_NO_BEARING_ON_DYNAMICS = ("layout", "render", "groups", "fbc", "distrib")
_PROLOGUE = re.compile(r"\s*(<\?xml\s[^>]*\?>)?")


def screened(text: str) -> str:
    """The text under a declaration that libsbml takes, with every line where it was."""
    prologue = _PROLOGUE.match(text)
    assert prologue is not None
    blank_lines = "\n" * prologue[0].count("\n")
    text = f'<?xml version="1.0" encoding="UTF-8"?>{blank_lines}{text[prologue.end() :]}'
    parser = expat.ParserCreate(namespace_separator=" ")
    screen = _Screen()
    parser.StartDoctypeDeclHandler = screen.doctype
    parser.StartElementHandler = screen.start
    parser.EndElementHandler = screen.end
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"line {error.lineno}: is not valid XML: {cause}") from None
    except InputError as error:
        raise InputError(f"line {parser.CurrentLineNumber}: {error}") from None
    return text


class _Screen:
    def __init__(self) -> None:
        # For each open element: its children so far, and the tallest chain of operands in them.
        self.open: list[list[int]] = []
        self.annotations = 0

    def doctype(self, _name: str, system: str | None, public: str | None, subset: int) -> None:
        if system or public or subset:
            raise InputError("a DOCTYPE with entities or an outside definition is not read")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not self.open and name != "sbml":
            raise InputError(f"is XML but not SBML: its root element is <{shorten(name)}>")
        if len(self.open) >= MAX_XML_DEPTH:
            raise InputError(f"the XML is nested deeper than the limit of {MAX_XML_DEPTH}")
        self.annotations += name == "annotation"
        for used in () if self.annotations else (tag, *attributes):
            package = _PACKAGE.fullmatch(used)
            if package and package[1] not in _NO_BEARING_ON_DYNAMICS and package[2] != "required":
                advice = "; flatten the model first" * (package[1] == "comp")
                raise InputError(f"the SBML package {shorten(package[1])} is not supported{advice}")
        self.open.append([0, 0])

    def end(self, tag: str) -> None:
        name = tag.rpartition(" ")[2]
        self.annotations -= name == "annotation"
        children, height = self.open.pop()
        # libsbml turns a sum of n terms into a tree n deep, and walks it by recursion.
        height += children - 1 if name == "apply" else 0
        if height > MAX_OPERANDS:
            raise InputError(
                f"a formula has more than the limit of {MAX_OPERANDS:,} terms in a row"
            )
        if self.open:
            self.open[-1][0] += 1
            self.open[-1][1] = max(self.open[-1][1], height)
