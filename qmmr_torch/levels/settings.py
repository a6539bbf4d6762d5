"""Checks of the settings that every estimator takes."""

import math
from numbers import Integral, Real

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError, advice

MAX_HORIZON = 1_000_000


def check_number(
    name: str, value: object, low: float, high: float, open_low: bool = False, open_high: bool = False
) -> None:
    """Refuse anything but a finite number between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(number := float(value)):
        above, below = (number > low if open_low else number >= low), (number < high if open_high else number <= high)
        if above and below:
            return
    start, end = "(" if open_low or math.isinf(low) else "[", ")" if open_high or math.isinf(high) else "]"
    raise InputError(f"{name} must be a number in {start}{low:g}, {high:g}{end}, not {value!r}.")


def check_count(name: str, value: object, low: int = 1, high: int = 2**63 - 1) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    if int(value) > high:
        raise InputError(f"{name} must be at most {high:,}, not {value!r}.")


def resolve_horizon(episodes: Episodes, horizon: int | None) -> int:
    return check_horizon(horizon, int(episodes.lengths.max()), int((~episodes.terminated).sum()))


def check_horizon(horizon: int | None, longest: int, truncated: int) -> int:
    """The longest episode by default. Logs say nothing of later steps, unless none was truncated."""
    if horizon is None:
        return longest
    check_count("horizon", horizon, high=MAX_HORIZON)
    if horizon > longest and truncated:
        raise InputError(
            f"{advice(horizon=int(horizon))} is longer than the longest episode ({longest} steps), and "
            f"{truncated:,} episodes were cut, not terminated, so the logs say nothing of the later steps. "
            f"Use {advice(horizon=longest)} or less, or {advice(stationary=True)} if the dynamics do not depend on "
            "time."
        )
    return int(horizon)
