"""Too few episodes for a standard error."""

from collections.abc import Iterator

from qmmr_torch.uncertainty.checks.case import Case

LEAST_EPISODES = 30


def too_few(case: Case) -> bool:
    """Other checks of the amount of data have nothing to add then."""
    return case.run.count < LEAST_EPISODES


def check(case: Case) -> Iterator[str]:
    if too_few(case):
        yield (
            f"Too few episodes, only {case.run.count}, were logged to judge the error at any step. "
            f"Log at least {LEAST_EPISODES}, and better several hundred."
        )
