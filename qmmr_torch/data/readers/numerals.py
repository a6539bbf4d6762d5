"""Numbers as people and spreadsheets write them: decimal commas, grouped digits, percentages."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MARKS = (".", ",")
GROUPING = " '’\u00a0\u202f\u2009"
NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?P<whole>[1-9]\d{{0,2}}(?:[{other}{GROUPING}]\d{{3}})+|\d*)(?:[{mark}](?P<fraction>\d*))?"
        r"(?:[eE](?P<exponent>[-+]?\d{1,4}))?\s*(?P<percent>%?)"
    )
    for mark, other in (MARKS, MARKS[::-1])
}
NUMBER_LIKE = re.compile(rf"['=(\"]*[-+−–]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,{GROUPING}]*([eE][-+]?\d+)?\s*[-%$€£¥)\"]*")
WITH_UNIT = re.compile(
    r"(?P<number>[-+−]?\d[\d.,]*)"
    r"(?:\s+|(?=(?:[mkµμ]?g|mcg|[md]?[lL]|[cmk]m|m?s|min|h|°[CF]|mmHg|mmol|bpm|k?Wh?|lbs?)\b))"
    r"(?P<unit>(?:[^\W\d_]|°)[^\s\d]{0,9})"
)
NEGATIVE = re.compile(r"\(\s*([^-+()]+?)\s*\)|([^-+()]+?)\s*-")  # as accountants and SAP write it
DURATION = re.compile(r"(?:(-?\d{1,9}) days?,? *\+?)?(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
MANY = 200  # texts, from which a call to pyarrow pays


def parse_number(text: str, mark: str) -> float:
    """The value of `text` if `mark` is its decimal mark, or NaN if it cannot be read that way."""
    text = _narrow(text).replace("−", "-").removeprefix("'")
    negative = NEGATIVE.fullmatch(text)
    match = NUMBER[mark].fullmatch(f"-{negative[1] or negative[2]}" if negative else text)
    if match is None or not (match["whole"] or match["fraction"]):
        return math.nan
    whole = re.sub(r"\D", "", match["whole"])
    exponent = int(match["exponent"] or 0) - 2 * bool(match["percent"])
    return float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{exponent}")


def parse_numbers(texts: list[str], mark: str) -> np.ndarray:
    """`parse_number` for many texts. pyarrow takes those that have nothing but digits, a sign and the mark."""
    values, rest = np.full(len(texts), math.nan), np.ones(len(texts), bool)
    if len(texts) > MANY:
        array = pa.array(texts, pa.large_string())
        simple = pc.match_substring_regex(array, rf"^-?[0-9]+([{mark}][0-9]+)?([eE][-+]?[0-9]{{1,2}})?$")
        rest = ~simple.to_numpy(zero_copy_only=False)
        values[~rest] = pc.replace_substring(array.filter(simple), ",", ".").cast(pa.float64()).to_numpy()
    values[rest] = [parse_number(texts[index], mark) for index in np.flatnonzero(rest)]
    return values


def parse_durations(texts: list[str]) -> np.ndarray | None:
    """Seconds, if all the texts are such as 1:30, 26:00:05 or 2 days, 1:30:00."""
    matches = list(itertools.takewhile(bool, map(DURATION.fullmatch, texts)))
    if not texts or len(matches) < len(texts):
        return None
    return np.array([[*map(float, match.groups("0"))] for match in matches if match]) @ [86_400, 3600, 60, 1]


def without_unit(texts: list[str]) -> list[str]:
    """The numbers of texts such as 5 mg, if all that have a unit have the same one."""
    matches = [WITH_UNIT.fullmatch(text) for text in texts]
    if len({match["unit"] for match in matches if match}) != 1:
        return texts
    return [match["number"] if match else text for match, text in zip(matches, texts, strict=True)]


def resembles_number(text: str) -> bool:
    """Whether `text` was probably meant as a number, even in a form that is not read, such as a sum of money."""
    return NUMBER_LIKE.fullmatch(_narrow(text)) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cells leave no doubt about and none contradicts."""
    marks = set()
    for cell in {cell for cell in cells if "." in cell or "," in cell}:
        possible = [mark for mark in MARKS if not math.isnan(parse_number(cell.strip(), mark))]
        if len(possible) == 1:
            marks.add(possible[0])
    return marks.pop() if len(marks) == 1 else None


def _narrow(text: str) -> str:
    """Full-width digits and signs as ordinary ones. Superscripts and fractions stay, as they mean something else."""
    if text.isascii():
        return text
    return re.sub("[\uff01-\uff5e]", lambda match: unicodedata.normalize("NFKC", match[0]), text)
