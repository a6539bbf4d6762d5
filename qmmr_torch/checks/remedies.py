"""What would help, and about how much of it: the sentences that several warnings share."""

import math

from torch import Tensor

from qmmr_torch.checks.case import Case
from qmmr_torch.errors import advice

_MORE_EFFORT = 4
_MOST_GROWTH = 1000


def where(case: Case) -> str:
    """A sentence in the user's terms to append, if some column shows where the logs fall short."""
    places = [
        f"{each.where} ({each.target_share:.0%} of the target's steps, and {each.logged_steps:,} logged ones)"
        for each in case.shortfalls
    ]
    return f" The logs fall short at {', and at '.join(places)}." if places else ""


def more_episodes(case: Case, factor: float) -> str:
    """'about 5,000 episodes', for at least `factor` times as many, and rounded up to 1, 2 or 5 times a power of 10."""
    clustered = case.run.episodes.clusters is not None
    wanted = case.noise.units * (min(max(factor, 2), _MOST_GROWTH) if math.isfinite(factor) else _MOST_GROWTH)
    power = 10 ** math.floor(math.log10(wanted))
    rounded = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= wanted)
    return f"about {rounded:,} {'clusters' if clustered else 'episodes'}"


def more_effort(case: Case) -> str:
    """For a critic that fits poorly."""
    if not case.critique.learned:
        return "a richer discriminator, such as the default"
    effort = _MORE_EFFORT * case.settings["effort"]
    return advice(effort=int(effort) if effort == int(effort) else effort)


def shorter_horizon(faulty: Tensor) -> str:
    """A sentence to append, if some steps come before the first that is `faulty` [steps]."""
    first = int(faulty.int().argmax())
    return f" With horizon={first} this does not arise." if first else ""
