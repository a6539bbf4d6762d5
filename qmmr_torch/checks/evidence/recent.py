"""What came before and after each row of whole episodes, over windows that double in length."""

from collections.abc import Iterator

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.rows import Rows, affordable, narrowed, once
from qmmr_torch.levels.levels import Levels

_ROWS = 16_000
_LONGEST = 32
_STATE_COLUMNS, _ACTION_COLUMNS = 12, 6


def episode_sample(run: Levels, pooled: bool) -> Rows:
    return once(run, "episode sample", lambda: Rows.whole_episodes(run, affordable(run, _ROWS), pooled))


def few_states(sample: Rows) -> Tensor:
    return narrowed(sample.run, sample.states, _STATE_COLUMNS)


def few_actions(run: Levels, columns: Tensor, most: int = _ACTION_COLUMNS) -> Tensor:
    """A linear map of action columns. The last of a one-hot code follows from the others."""
    return narrowed(run, columns[:, :-1] if (run.action_space.choices or 0) > 1 else columns, most)


def events(sample: Rows) -> Tensor:
    """[B, C]: each row's state, action and reward, standardized."""
    return torch.cat(
        [few_states(sample), *map(sample.standardized, (few_actions(sample.run, sample.actions), sample.rewards))], 1
    )


def window_lengths(run: Levels) -> list[int]:
    """1, 2, 4 and so on, until one spans the episodes."""
    return [2**power for power in range(_LONGEST.bit_length()) if 2**power // 2 < len(run) - 1]


def shifted(sample: Rows, values: Tensor, lag: int) -> Tensor:
    """[B, C]: the values `lag` steps earlier in the same episode, or later for a negative lag; else 0."""
    same = (sample.steps.roll(lag) == sample.steps - lag) & (sample.owners.roll(lag) == sample.owners)
    return values.roll(lag, 0) * same.to(values.device)[:, None]


def past_sums(sample: Rows, values: Tensor) -> Iterator[Tensor]:
    """For each window, the sum of the values over that many earlier steps."""
    sums = shifted(sample, values, 1)
    for length in window_lengths(sample.run):
        yield sums
        sums = sums + shifted(sample, sums, length)


def future_sums(sample: Rows, values: Tensor) -> Iterator[Tensor]:
    """For each window, the discounted sum of the values over that many steps, from this one on."""
    for length in window_lengths(sample.run):
        yield values
        values = values + sample.run.discount**length * shifted(sample, values, -length)
