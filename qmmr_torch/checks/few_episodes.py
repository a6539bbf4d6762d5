"""Too few independent episodes, or clusters of them, for a standard error."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case

LEAST_EPISODES = 30
LEAST_CLUSTERS = 20  # a cluster's sum is closer to normal than one episode's term


def too_few(case: Case) -> bool:
    """Other checks of the amount of data have nothing to add then."""
    return case.run.count < LEAST_EPISODES or case.noise.units < LEAST_CLUSTERS


def check(case: Case) -> Iterator[str]:
    if case.run.count < LEAST_EPISODES:
        yield (
            f"Too few episodes, only {case.run.count}, were logged to judge the error at any step. "
            f"Log at least {LEAST_EPISODES}, and better several hundred."
        )
    elif too_few(case):
        yield (
            f"The {case.run.count:,} episodes come from too few clusters, only {case.noise.units}, to judge the error "
            f"at any step. Log at least {LEAST_CLUSTERS} clusters: more episodes of the same ones do not help."
        )
