"""Signs that a column of text is not the category that it was read as, or has labels that nobody meant."""

import difflib
import re
import unicodedata

import numpy as np

from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.numerals import WITH_UNIT, parse_durations, resembles_number

CENSORED = re.compile(r"(?:[<>]=?|[≤≥~≈])\s*(.+)")
MOST_COMPARED = 200  # labels, each with every other
MANY_DURATIONS = 10  # fewer may be the slots of a timetable
RARE = 50  # a stray label is this many times rarer than any label that was meant


def check_spelling(cells: Cells) -> None:
    """Refuse labels that differ only in letter case or spacing."""
    labels, codes = cells.labels
    spellings: dict[str, str] = {}
    for code, label in enumerate(labels):
        if (other := spellings.setdefault(" ".join(label.casefold().split()), label)) != label:
            raise cells.error(
                codes == code,
                f"{label!r} may be the same as {other!r}. Spell them alike or, if they differ, pass "
                f"{mapping(categorical=[cells.name])}.",
            )


def label_warnings(cells: Cells, role: str) -> list[str]:
    """At most one warning for a column that the user did not declare categorical."""
    labels, codes = cells.labels
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    if (code := _spoiled_number(labels, counts)) is not None:
        problem = (
            "so the whole column was read as labels, without size or order. Write plain numbers, or pass "
            f"{mapping(continuous=[cells.name])} if all have one unit"
        )
    elif len(labels) >= MANY_DURATIONS and parse_durations(labels) is not None:
        code = 0
        problem = f"which was read as a label. To read the column as seconds, pass {mapping(continuous=[cells.name])}"
    elif (pair := _near_duplicates(labels, counts)) is not None:
        code = pair[0]
        problem = f"which is much like {labels[pair[1]][:60]!r} but was read as another label. Spell them alike"
    elif (code := _stray(labels, counts, role)) is not None:
        problem = (
            f"which occurs in only {counts[code]:,} of {len(codes):,} rows. Labels are numbered in sorted order, so a "
            "stray one changes what the codes mean to any policy but Named. Correct it"
        )
    elif len(labels) >= max(20, 0.9 * len(codes)):
        code, problem = (
            0,
            f"and nearly every row has another label, like an id or free text. Leave it out of the {role}",
        )
    else:
        return []
    return [
        f"Column {cells.name!r} holds {labels[code][:60]!r} at {cells.table.place(int((codes == code).argmax()))}, "
        f"{problem}. If the labels are as meant, pass {mapping(categorical=[cells.name])}."
    ]


def _spoiled_number(labels: list[str], counts: np.ndarray) -> int | None:
    """A label such as <5 or 5 mg in a column of measurements. Bands such as <18, 18-24 and 65+ are true labels."""
    labels = labels[:5000]
    bare = [match[1] if (match := CENSORED.fullmatch(label)) else label for label in labels]
    numeric = np.array([resembles_number(label) for label in labels])
    with_unit = np.array([WITH_UNIT.fullmatch(label) is not None for label in bare])
    measured = with_unit | np.array([resembles_number(label) for label in bare])
    counts = counts[: len(labels)]
    mostly = counts[measured].sum() >= 0.6 * counts.sum() and measured.sum() > 1 and (numeric | with_unit).any()
    fractions = sum(number and "." in label for label, number in zip(labels, numeric, strict=True))
    many_numbers = numeric.sum() > len(labels) / 2 and (numeric.sum() >= 10 or fractions >= 2)
    return int(numeric.argmin()) if mostly or many_numbers else None


def _near_duplicates(labels: list[str], counts: np.ndarray) -> tuple[int, int] | None:
    """A label, and a commoner one that differs by accents or punctuation or, if it is far commoner, by a typo."""
    by_count = np.argsort(-counts, kind="stable").tolist()
    skeletons: dict[str, int] = {}
    for code in by_count:
        if (other := skeletons.setdefault(_skeleton(labels[code]), code)) != code:
            return code, other
    if len(labels) > MOST_COMPARED:
        return None
    pairs = ((rare, common) for rare in by_count for common in by_count if counts[rare] * 20 <= counts[common])
    return next(((rare, common) for rare, common in pairs if _is_typo(labels[rare], labels[common])), None)


def _skeleton(label: str) -> str:
    """Without markup, Latin accents, or what stands between or after words. A- and A+, or 1.5 and 15, stay apart."""
    label = re.sub(r"^(\*\*|`)(.+)\1$", r"\2", re.sub(r"</?[a-z]+ ?/?>|&nbsp;", "", label))
    letters = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", unicodedata.normalize("NFKD", label.casefold()))
    return re.sub(r"(?<=[^\W\d_])[-_.'’ ]+(?=\w)|(?<=\w)[.,;:!]+$|^['\"]|['\"]$|\x1b\[[\d;]*m", "", letters)


def _is_typo(one: str, other: str) -> bool:
    """One letter more, less, changed or moved, within a word: plan A and plan B, or item12 and item13, are no typos."""
    if abs(len(one) - len(other)) > 1 or not 4 <= max(len(one), len(other)) <= 60:
        return False
    if re.findall(r"\d+|(?<![a-z])[a-z](?![a-z])", one.lower()) != re.findall(
        r"\d+|(?<![a-z])[a-z](?![a-z])", other.lower()
    ):
        return False
    shared = sum(block.size for block in difflib.SequenceMatcher(None, one, other).get_matching_blocks())
    return shared >= max(len(one), len(other)) - 1


def _stray(labels: list[str], counts: np.ndarray, role: str) -> int | None:
    """A label that is far rarer than all but a few like it. A long tail of rare labels is not stray."""
    ascending = np.sort(counts)
    most = max(2, counts.sum() // 1000) if role == "action" else 1
    for few in range(1, min(4, len(labels) - 1)):
        if ascending[few - 1] <= most and ascending[few] >= RARE * ascending[few - 1]:
            return int(counts.argmin())
    return None
