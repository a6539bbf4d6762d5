"""Numbers as people and spreadsheets write them: decimal commas, grouped digits, percentages."""

import math
import re
import unicodedata
from collections.abc import Iterable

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


def parse_number(text: str, mark: str) -> float:
    """The value of `text` if `mark` is its decimal mark, or NaN if it cannot be read that way."""
    match = NUMBER[mark].fullmatch(_narrow(text).replace("−", "-").removeprefix("'"))
    if match is None or not (match["whole"] or match["fraction"]):
        return math.nan
    whole = re.sub(r"\D", "", match["whole"])
    exponent = int(match["exponent"] or 0) - 2 * bool(match["percent"])
    return float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{exponent}")


def resembles_number(text: str) -> bool:
    """Whether `text` was probably meant as a number, even in a form that is not read, such as a sum of money."""
    return NUMBER_LIKE.fullmatch(_narrow(text)) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cells leave no doubt about and none contradicts."""
    marks = set()
    for cell in cells:
        possible = [mark for mark in MARKS if not math.isnan(parse_number(cell.strip(), mark))]
        if len(possible) == 1:
            marks.add(possible[0])
    return marks.pop() if len(marks) == 1 else None


def _narrow(text: str) -> str:
    """Full-width digits and signs as ordinary ones. Superscripts and fractions stay, as they mean something else."""
    return re.sub("[\uff01-\uff5e]", lambda match: unicodedata.normalize("NFKC", match[0]), text)
