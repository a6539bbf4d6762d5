"""Checks of the settings that every estimator takes."""

import math
from numbers import Integral, Real

import torch

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError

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


def resolve_device(device: str | torch.device) -> torch.device:
    """ "auto" is a GPU where there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        chosen = torch.device(device)
        torch.zeros(1, device=chosen).item()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"device={device!r} cannot be used here ({reason}). Try 'auto' or 'cpu'.") from error
    return chosen


def resolve_horizon(episodes: Episodes, horizon: int | None) -> int:
    return check_horizon(horizon, int(episodes.lengths.max()), int((~episodes.terminated).sum()))


def check_horizon(horizon: int | None, longest: int, cut: int) -> int:
    """The longest episode by default. Logs say nothing of later steps, unless no episode was cut."""
    if horizon is None:
        return longest
    check_count("horizon", horizon, high=MAX_HORIZON)
    if horizon > longest and cut:
        raise InputError(
            f"horizon={horizon} is longer than the longest episode ({longest} steps), and "
            f"{cut:,} episodes were cut, not terminated, so the logs say nothing of the "
            f"later steps. Use horizon={longest} or less, or stationary=True if the dynamics do not depend on time."
        )
    return int(horizon)
