"""A model and the real steps that give answers too far apart for either to be trusted."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import more_effort, more_episodes
from qmmr_torch.levels.behavior import logged_returns
from qmmr_torch.scores.noise import Noise

MOST_DEVIATIONS = 3.0  # standard errors of the estimate
MOST_SHARE = 0.5  # of the standard deviation of the logged returns


def check(case: Case) -> Iterator[str]:
    opinions, run = case.opinions, case.run
    if opinions is None:
        return
    # Each of the two lies half their distance from the middle, whatever share of it the interval allows for.
    apart = max(opinions.disagreement, abs(case.estimate - opinions.model_value) / 2)
    if apart <= MOST_DEVIATIONS * case.noise.standard_error + case.rounding:
        return
    spread = Noise.over(run, logged_returns(run)[0]).standard_error * run.count**0.5
    if not apart <= MOST_SHARE * spread:
        plain = (
            "" if opinions.plain_value is None else f", the weights with no imagined steps {opinions.plain_value:.4g}"
        )
        parts = opinions.corrections.abs()
        yield (
            f"The estimates disagree: the learned model alone gives {opinions.model_value:.4g}{plain}, and the "
            f"weights with them {case.estimate:.4g}. The model errs most at {name_steps(parts >= 0.3 * parts.max())}. "
            f"Use {more_effort(case)}, or log {more_episodes(case, 4)}."
        )
