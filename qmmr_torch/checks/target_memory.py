"""Per-row probabilities that are no function of the observation.

The weights match what the target does in a state on average. That loses a target's memory, and any input that the
observations leave out. A target that is called on the observations can have neither.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.evidence import probe, recent
from qmmr_torch.checks.evidence.rows import Rows, narrowed, once
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.scores.noise import Noise

LEAST_SHARE = 0.01  # of the probabilities' variance
HISTORY_SHARE = 1 / 3  # of what the observation leaves unexplained; history helps any imperfect fit a little
LEAST_ERRORS = 4.0  # standard errors
LEAST_TWINS = 30
TWIN_DISTANCE = 1e-3  # squared, as a share of the mean between any two states
_TWIN_ROWS, _NEIGHBOR, _OUTPUTS = 2048, 16, 8
_ROUNDING = 1e-6  # a variance of probabilities that were rounded when they were written


def check(case: Case) -> Iterator[str]:
    if text := warning(case):
        yield text


def warning(case: Case) -> str | None:
    target = case.run.targets[0]
    return once(case.run, ("memory", target), lambda: _find(case)) if target.per_row and not too_few(case) else None


def _find(case: Case) -> str | None:
    run, target, pooled = case.run, case.run.targets[0], case.settings["stationary"]
    sample = recent.episode_sample(run, pooled)
    chances = narrowed(run, sample.mean_actions(target), _OUTPUTS)
    chances = chances - sample.mean(chances).float()
    variance = float(sample.mean(chances.square()).sum())
    if variance < _ROUNDING:
        return None
    chances, clock = chances / variance**0.5, sample.standardized(sample.clock)
    if len(run) > 1 and (found := _explained_by_history(sample, chances, clock, pooled)):
        share, by_row = found
        window = min(case.settings.get("history", 0) + _memory_length(sample, by_row), len(run) - 1)
        return (
            "The target's probabilities are no function of the observation: earlier steps explain about "
            f"{min(share, 1):.0%} of their variance, at {_place(sample, by_row.square().sum(1))}. The estimate is for "
            "a policy without that memory. Add what the target remembers to the observations, or use "
            f"history={window}."
        )
    if (differences := _between_twins(sample, chances, pooled)) is not None:
        longer = "" if len(run) == 1 else f" If it remembers earlier steps, use history={len(run) - 1}."
        return (
            "The target's probabilities are no function of the observation: they differ between rows that look the "
            f"same, at {_place(sample, differences)}. Add all that the target acts on to the observations.{longer}"
        )
    return None


def _explained_by_history(sample: Rows, chances: Tensor, clock: Tensor, pooled: bool) -> tuple[float, Tensor] | None:
    """The share of the variance that history adds on held-out episodes, and what it adds to each row's fit."""
    run, held_out = sample.run, sample.held_out.to(chances.device)
    present = sample.states if pooled else torch.cat([sample.states, clock], 1)
    plain = probe.regress(sample, present, chances)(present)
    errors, scale = (chances - plain).square().sum(1) * held_out, 1 / max(run.group.count(int(held_out.sum())), 1)
    unexplained = float(run.total(errors.sum())) * scale
    if unexplained < LEAST_SHARE:
        return None
    past = sample.standardized(torch.cat([*recent.past_sums(sample, recent.events(sample))], 1))
    inputs = torch.cat([sample.states, clock, past], 1)
    informed = probe.regress(sample, inputs, chances)(inputs)
    gains = sample.by_episode(errors - (chances - informed).square().sum(1) * held_out) * scale
    share, error = float(run.total(gains.sum())), Noise.over(run, gains * run.count).standard_error
    evident = share > max(LEAST_SHARE, HISTORY_SHARE * unexplained, LEAST_ERRORS * error)
    return (share, informed - plain) if evident else None


def _memory_length(sample: Rows, added: Tensor) -> int:
    """The shortest window that explains nearly as much of what history `added` as the longest does."""
    windows, errors = [sample.states], []
    for sums in recent.past_sums(sample, recent.events(sample)):
        windows.append(sums)
        inputs = torch.cat(windows, 1)
        errors.append(float(sample.mean((added - probe.regress_linearly(sample, inputs, added)(inputs)) ** 2).sum()))
    enough = min(errors) + 0.03 * float(sample.mean(added.square()).sum())
    lengths = recent.window_lengths(sample.run)
    return next(length for length, error in zip(lengths, errors, strict=True) if error <= enough)


def _between_twins(sample: Rows, chances: Tensor, pooled: bool) -> Tensor | None:
    """[B], the squared difference from a row with the same state or nearly so, if that is too large for a function.

    A steep function also differs between near states, but by much less than between those a little farther apart.
    """
    run, rows = sample.run, (sample.keys * sample.count < _TWIN_ROWS).nonzero()[:, 0]
    differences, sums = chances.new_zeros(len(chances)), run.zeros(3, 2)
    if len(rows) > _NEIGHBOR:
        states, steps, own = sample.raw_states[rows], sample.steps[rows].to(run.device), chances[rows]
        distances = torch.cdist(sample.states[rows], sample.states[rows]).square_().fill_diagonal_(torch.inf)
        if not pooled:
            distances.masked_fill_(steps[:, None] != steps, torch.inf)
        distances, nearest = distances.topk(_NEIGHBOR, largest=False)
        near, far = ((own - own[nearest[:, rank]]).square().sum(1) / 2 for rank in (0, -1))
        close = distances[:, 0] < TWIN_DISTANCE * 2 * sample.states.shape[1]
        same = close & (states == states[nearest[:, 0]]).all(1)
        kinds = torch.stack([same, close & ~same & distances[:, -1].isfinite()], 1).to(run.wide)
        sums, differences[rows] = torch.stack([torch.ones_like(near), near, far]).to(run.wide) @ kinds, near * close
    counts, near, far = run.total(sums)
    # Probabilities are standardized, so one stray pair among a few must not count.
    differ = (counts >= LEAST_TWINS) & (near > LEAST_SHARE * counts)
    rough = (near[1] > 0.75 * far[1]) & (near[1] > 10 * LEAST_SHARE * counts[1]) & (counts[1] >= 10 * LEAST_TWINS)
    return differences if differ[0] or rough else None


def _place(sample: Rows, sizes: Tensor) -> str:
    curve = sample.by_step(sizes)
    return name_steps(curve >= 0.1 * curve.max())
