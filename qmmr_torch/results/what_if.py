"""What a finished result would be under a hidden confounder, or with more episodes."""

import math
from numbers import Real

from qmmr_torch.errors import InputError
from qmmr_torch.results.decisions import Sensitivity
from qmmr_torch.results.findings import Findings
from qmmr_torch.results.migrations import basis_of
from qmmr_torch.scores import confounding
from qmmr_torch.scores.interval import Interval, gap_limits, within

# Beyond this chance of an action that the logs lack, their policy is taken never to try it, so the bias lasts.
MOST_UNSUPPORTED = 0.01
FEWEST_EPISODES = 2


def sensitivity(result: Findings, outcome: float, action: float) -> Sensitivity:
    check_shares(outcome, action)
    if (exposure := result.exposure) is None:
        raise InputError("This result was stored without what a sensitivity needs. Evaluate the policy again.")
    scale, limits = confounding.strength(outcome, action), basis_of(result).limits
    gain = result.estimate - result.behavior_value
    bias, error = (scale * each if scale else 0.0 for each in (exposure.size, exposure.standard_error))
    interval = confounding.widened(result.estimate, result.interval, bias, error, result.confidence)
    gain_interval = confounding.widened(gain, result.gain_interval, bias, error, result.confidence)
    return Sensitivity(
        float(outcome),
        float(action),
        bias,
        within(interval, result.estimate, limits),
        within(gain_interval, gain, gap_limits(limits, limits)),
        robustness(result, result.gain_interval),
        exposure.columns,
    )


def robustness(result: Findings, gain_interval: Interval) -> float:
    assert result.exposure is not None
    gain, sizes = result.estimate - result.behavior_value, (result.exposure.size, result.exposure.standard_error)
    return confounding.robustness(gain, gain_interval, *sizes, result.confidence)


def episodes_for(result: Findings, half_width: float, gain: bool = False) -> int | None:
    check_half_width(half_width)
    basis, lasting = basis_of(result), bool((result.unsupported > MOST_UNSUPPORTED).any())
    factor = (basis.gain if gain else basis.value).growth_for(half_width, result.confidence, lasting)
    return None if factor is None else max(math.ceil(factor * result.episodes), FEWEST_EPISODES)


def check_shares(outcome: object, action: object) -> None:
    for name, share in (("outcome", outcome), ("action", action)):
        if not _is_number(share) or not 0 <= share <= 1 or (name, share) == ("action", 1):  # type: ignore[operator]
            upper = "to 1" if name == "outcome" else "to below 1"
            raise InputError(f"The sensitivity's {name} must be a share from 0 {upper}, such as 0.05, not {share!r}.")


def check_half_width(half_width: object) -> None:
    if not _is_number(half_width) or not 0 < half_width < math.inf:  # type: ignore[operator]
        raise InputError(f"episodes_for needs a half-width above 0, in the units of the return, not {half_width!r}.")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
