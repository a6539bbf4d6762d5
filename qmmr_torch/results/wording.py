"""Phrases that the summaries and the charts share. They use the outcome's own name, and know which way is better."""

import math

from qmmr_torch.results.findings import Findings
from qmmr_torch.results.rounding import EXACT_DIGITS, counted, digits, rounded, with_span

_PLAIN_NAMES = ("reward", "rewards", "r", "rew", "next.reward")


def own_name(result: Findings) -> str:
    """The outcome's name, unless it only says that it is the reward."""
    return "" if result.outcome.casefold() in _PLAIN_NAMES else result.outcome


def quantity(result: Findings) -> str:
    """What was estimated, as in "expected return over 100 steps" or "mean of died"."""
    name, discount = own_name(result), "" if result.discount == 1 else f" at discount {result.discount:.12g}"
    total = f"total of {name}" if name else "return"
    if result.stationary and result.discount**result.horizon <= 10**-EXACT_DIGITS:
        return f"expected endless {total}{discount}"  # later steps would change no digit
    if name and result.horizon == 1:
        return f"mean of {name}"
    return f"expected {total} over {counted(result.horizon, 'step')}{discount}"


def aim(result: Findings) -> str:
    return ", to be kept low" if result.minimize else ""


def logging_value(result: Findings) -> str:
    """With the digits of the gain over it, unless that interval is wide: the doubt is then about the target."""
    low, high = result.gain_interval
    narrow = high - low < 0.1 * abs(result.behavior_value)
    return rounded(result.behavior_value, result.gain_interval) if narrow else digits(result.behavior_value)


def logging_policy(result: Findings) -> str:
    return logging_value(result) + (", because the logs end too early" if math.isnan(result.behavior_value) else "")


def verdict(result: Findings, gain_interval: tuple[float, float]) -> str:
    """The word better or worse, or nothing if the interval holds 0."""
    low, high = gain_interval
    return "" if not (low > 0 or high < 0) else "better" if (low > 0) != result.minimize else "worse"


def against_logging_policy(result: Findings, subject: str, ends: tuple[float, float], named: bool = False) -> str:
    """A sentence on whether `subject` beats the logging policy, which is `named` unless the line has done that."""
    gain, (low, high) = result.estimate - result.behavior_value, ends
    verb, earns = ("is", "earns") if result.reliable else ("seems", "seems to earn")
    other = "the logging policy" if named else "it"
    if only_rounding(ends, result):
        return f"{subject} {earns} the same{f' as {other}' * named}."
    if not (word := verdict(result, ends)):
        return f"{subject} cannot be told apart from {other}: the {gain_word(result)} is {with_span(gain, ends)}."
    size = with_span(gain, ends) if low > 0 else with_span(-gain, (-high, -low))
    change = f": it {'raises' if low > 0 else 'lowers'} {own_name(result) or 'the return'}" if result.minimize else ","
    return f"{subject} {verb} {word}{f' than {other}' * named}{change} by {size}."


def gain_word(result: Findings) -> str:
    """A rise in what is to be kept low is no gain."""
    return "change" if result.minimize else "gain"


def only_rounding(gap: tuple[float, float], result: Findings) -> bool:
    """Whether a difference from the result's estimate is as small as the errors of single precision."""
    return all(abs(end) <= 10**-EXACT_DIGITS * abs(result.estimate) < math.inf for end in gap)


def share(value: float) -> str:
    """A measured share, as in "4.2%"."""
    return f"{digits(100 * value, 2)}%"


def yes_or_no(reliable: bool) -> str:
    return "yes" if reliable else "NO"
