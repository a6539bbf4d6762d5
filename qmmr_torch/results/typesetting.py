"""A few kinds of text block, each set for a terminal and as HTML. Whatever they hold is text, never markup."""

import html
import sys
import textwrap
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

WIDTH = 100
# The warnings and notes use the paper's signs, which some terminals cannot encode.
SPELLINGS = {"−": "-", "–": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt", "‖": "||"}


class Block(Protocol):
    def text(self) -> str: ...

    def html(self) -> str: ...


@dataclass(frozen=True)
class Facts:
    """Labels, each with a sentence or two beside it."""

    rows: list[tuple[str, str]]

    def text(self) -> str:
        indent = max(len(label) for label, _ in self.rows) + 2
        return "\n".join(_wrapped(f"{label}:".ljust(indent), fact) for label, fact in self.rows)

    def html(self) -> str:
        rows = (_cell("th", label, "white-space:nowrap") + _cell("td", fact) for label, fact in self.rows)
        return f'<table class="facts">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


@dataclass(frozen=True)
class Bullets:
    """A titled list. Without items it is nothing at all."""

    title: str
    items: list[str]
    kind: str = "notes"  # its class in a style sheet

    def text(self) -> str:
        return "\n".join([f"{self.title}:", *(_wrapped("- ", item) for item in self.items)]) if self.items else ""

    def html(self) -> str:
        items = "".join(f"<li>{escaped(item)}</li>" for item in self.items)
        return f'<div class="{self.kind}"><b>{escaped(self.title)}</b><ul>{items}</ul></div>' if items else ""


@dataclass(frozen=True)
class Table:
    """A titled table. Without rows it is nothing at all."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        lines = [[for_terminal(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        padded = (
            "  ".join(cell + " " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True)).rstrip()
            for line in lines
        )
        return "\n".join([_wrapped("", f"{self.title}:"), *padded]) if self.rows else ""

    def html(self) -> str:
        head = "".join(_cell("th", name) for name in self.header)
        body = "".join(f"<tr>{''.join(_cell('td', cell) for cell in row)}</tr>" for row in self.rows)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f'<div class="table"><b>{escaped(self.title)}</b>{table}</div>' if self.rows else ""


def as_text(blocks: Iterable[Block]) -> str:
    """The blocks with an empty line between them, in characters that standard output can encode."""
    return "\n\n".join(text for block in blocks if (text := block.text()))


def as_html(blocks: Iterable[Block]) -> str:
    """A fragment that needs no style sheet. Its classes stop notebooks from reading dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(block.html() for block in blocks)}</div>'


def printable(text: str) -> str:
    """Spell out line breaks, terminal escapes and broken characters, as Python does in a string's repr."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def escaped(text: str) -> str:
    """Text for a page or an SVG picture."""
    return html.escape(printable(text))


def for_terminal(text: str) -> str:
    """Printable text, with a spelling in ASCII for each character that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(letter if letter.encode(encoding, "ignore") else _spelled(letter) for letter in printable(text))


def _spelled(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    return SPELLINGS.get(letter) or letter.encode("ascii", "backslashreplace").decode()


def _wrapped(start: str, text: str) -> str:
    return textwrap.fill(
        for_terminal(text),
        WIDTH,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else not unicodedata.combining(each) for each in text)


def _cell(tag: str, text: str, style: str = "") -> str:
    # Notebooks align cells to the right unless told otherwise.
    return f'<{tag} style="text-align:left;{style}">{escaped(text)}</{tag}>'
