"""A standard error that rests on one or two episodes."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import more_episodes
from qmmr_torch.checks.thin_logs import too_thin
from qmmr_torch.errors import either

LEAST_FREEDOM = 3.0  # degrees of freedom of the standard error


def check(case: Case) -> Iterator[str]:
    if case.noise.freedom < LEAST_FREEDOM and not too_few(case) and not too_thin(case):
        norms = case.trace.second_moment.cpu()
        units = "episodes" if case.run.episodes.clusters is None else "clusters"
        yield (
            f"One or two {units} sway the estimate more than all the others together, so its error cannot be judged "
            f"(the weights are largest at {name_steps(norms == norms.max())}). "
            f"Look at them in {either('`influence`', 'the report')}. If they are no mistake, log "
            f"{more_episodes(case, 10)}.{case.pooling_advice}"
        )
