"""Numbers for a person to read: as many digits as the uncertainty supports."""

import math
from decimal import Decimal

EXACT_DIGITS = 6


def digits(value: float, count: int = 3) -> str:
    """About `count` significant digits, for a number that has no interval."""
    if math.isnan(value):
        return "unknown"
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if value == 0:
        return "0"
    exponent = _exponent(value, count)
    mantissa, mark, power = _at_place(value, exponent - count + 1, exponent).partition("e")
    return (mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa) + mark + power


def rounded(value: float, interval: tuple[float, float] | None) -> str:
    """`value` down to the second digit of the interval's half-width."""
    if interval is None or not all(map(math.isfinite, (value, *interval))):
        return digits(value, 4)
    low, high = interval
    half_width, size = high / 2 - low / 2, max(abs(low), abs(high), abs(value))
    if half_width <= 1e-12 * size:  # no width but that of rounding errors
        return digits(value, EXACT_DIGITS)
    place = _exponent(half_width, 2) - 1
    if place > 0 and abs(value) < 10.0**place:  # 24 must not read as 0 only because its interval is thousands wide
        return digits(round(value), 2)
    return _at_place(value, place, _exponent(size, 6))


def span(interval: tuple[float, float]) -> str:
    """Both ends, as in "89.3 to 91.7"."""
    if any(map(math.isnan, interval)):
        return "unknown"
    return " to ".join(rounded(end, interval) for end in interval)


def with_span(value: float, interval: tuple[float, float] | None) -> str:
    """A value and its interval, as in "90.5 (89.3 to 91.7)"."""
    if interval is None or math.isnan(value):
        return rounded(value, None)
    return f"{rounded(value, interval)} ({span(interval)})"


def percent(share: float) -> str:
    """A share, with enough digits that a confidence of 0.9999 does not read as 100%."""
    return f"{100 * share:.12g}%"


def counted(count: int, noun: str) -> str:
    """As in "1 step" and "1,000 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _exponent(value: float, count: int) -> int:
    """The power of ten of the first digit, after rounding to `count` digits."""
    return int(f"{value:.{count - 1}e}".partition("e")[2])


def _at_place(value: float, place: int, exponent: int) -> str:
    """Round to a multiple of 10^place. Numbers whose size, 10^exponent, is far from 1 are written with that power."""
    if -5 < exponent < 9:
        return f"{round(value, -place):z,.{max(0, -place)}f}"
    return f"{Decimal(value).scaleb(-exponent):z.{max(0, exponent - place)}f}e{exponent}"
