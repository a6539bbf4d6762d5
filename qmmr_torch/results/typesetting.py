"""A few kinds of text block, each set for a terminal and as HTML. Whatever they hold is text, never markup."""

import functools
import sys
import textwrap
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from jinja2 import Environment

WIDTH = 100
TEMPLATES = Path(__file__).parent / "templates"
# The warnings and notes use the paper's signs, which some terminals cannot encode.
SPELLINGS = {"−": "-", "–": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt", "‖": "||"}


class Block(Protocol):
    """A new kind also needs a macro in templates/blocks.html, under its class's name."""

    def text(self) -> str: ...


@dataclass(frozen=True)
class Facts:
    """Labels, each with a few lines beside it. A label with no text is left out."""

    rows: list[tuple[str, str]]
    kind: str = "answers"  # its class in a style sheet

    @property
    def lines(self) -> list[tuple[str, list[str]]]:
        return [(label, fact.split("\n") if self.kind == "subject" else [fact]) for label, fact in self.rows if fact]

    def text(self) -> str:
        indent = max((len(label) for label, _ in self.lines), default=0) + 2
        return "\n".join(
            _wrapped(("" if index else f"{label}:").ljust(indent), line)
            for label, lines in self.lines
            for index, line in enumerate(lines)
        )


@dataclass(frozen=True)
class Bullets:
    """A titled list. Without items it is nothing at all."""

    title: str
    items: list[str]
    kind: str = "notes"  # its class in a style sheet

    def text(self) -> str:
        return "\n".join([f"{self.title}:", *(_wrapped("- ", item) for item in self.items)]) if self.items else ""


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


@dataclass(frozen=True)
class Section:
    """Blocks under a heading. A page shows a `folded` one only when it is clicked, and a terminal leaves it out."""

    title: str
    blocks: list[Block]
    folded: bool = False

    def text(self) -> str:
        return "" if self.folded else f"{for_terminal(self.title)}\n\n{as_text(self.blocks)}"


def as_text(blocks: Iterable[Block]) -> str:
    """The blocks with an empty line between them, in characters that standard output can encode."""
    return "\n\n".join(text for block in blocks if (text := block.text()))


def as_html(blocks: Iterable[Block]) -> str:
    """A fragment for a notebook, which needs no style sheet."""
    return render("fragment.html", blocks=blocks)


def render(template: str, **values: Any) -> str:
    """Fill one of the templates. Every value is escaped, unless it is `Markup`."""
    return _environment().get_template(template).render(values)


def printable(text: str) -> str:
    """Spell out line breaks, terminal escapes and broken characters, as Python does in a string's repr."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def shortened(text: str, length: int) -> str:
    """Printable text of at most this length. Its middle goes, because long names tend to differ at an end."""
    text, half = printable(text), length // 2
    return text if len(text) <= length else f"{text[: half - 1]}…{text[-half:]}"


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


@functools.cache
def _environment() -> "Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
