"""Per-row probabilities that are no function of the observation.

The weights match what the target does in a state on average. That loses a target's memory, and any input that the
observations leave out. A target that is called on the observations can have neither.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.evidence import probe, recent
from qmmr_torch.checks.evidence.origin import Origin
from qmmr_torch.checks.evidence.rows import Rows, narrowed
from qmmr_torch.checks.evidence.window import window_for
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.errors import Call, advice
from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise

LEAST_SHARE = 0.01  # of the probabilities' variance
HISTORY_SHARE = 1 / 3  # of what the observation leaves unexplained; history helps any imperfect fit a little
LEAST_ERRORS = 4.0  # standard errors
MOST_WINDOW = 4  # a longer window hides a memory from this check, yet the critics do not learn it
LEAST_TWINS = 30
TWIN_DISTANCE = 1e-3  # squared, as a share of the mean between any two states
_TWIN_ROWS, _NEIGHBOR, _OUTPUTS = 2048, 16, 8
_ROUNDING = 1e-6  # a variance of probabilities that were rounded when they were written


@dataclass(frozen=True)
class _Memory:
    share: float  # of the probabilities' variance, which history adds on held-out episodes
    by_row: Tensor  # the square of what it adds to each row's fit
    length: int


def check(case: Case) -> Iterator[str]:
    if text := warning(case):
        yield text


def warning(case: Case) -> str | None:
    if too_few(case) or (found := _probabilities(case.run, case.settings["stationary"])) is None:
        return None
    (sample, chances), pooled, origin = found, case.settings["stationary"], Origin.of(case.run)
    # The same rows with the states that the estimator has.
    own = sample if origin.plain is case.run else Rows(case.run, sample.owners, sample.steps, sample.share)
    # A code is trained to tell the target's probabilities, which the probe may fail to read from an image.
    if memory := _explained_by_history(sample if origin.window else own, chances, pooled):
        short, remedy = memory.length <= MOST_WINDOW, _exact_memory()
        if short and origin.window < memory.length:
            remedy = f"Use {advice(history=memory.length)}. Better: {remedy}"
        elif short:
            memory = _explained_by_history(own, chances, pooled)
    if memory:
        return (
            "The target's probabilities are no function of the observation: earlier steps explain about "
            f"{min(memory.share, 1):.0%} of their variance, at {_place(sample, memory.by_row)}. The estimate is for a "
            f"policy without that memory, and more episodes will not help. {remedy[0].upper()}{remedy[1:]}"
        )
    if (differences := _between_twins(own if origin.window else sample, chances, pooled)) is not None:
        return (
            "The target's probabilities are no function of the observation: they differ between rows that look the "
            f"same, at {_place(sample, differences)}. More episodes will not help. Add all that the target acts on to "
            f"the observations.{_other_inputs(case.run)}"
        )
    return None


def window_of_the_target(run: Levels, pooled: bool) -> int:
    """The window that holds a per-row target's memory; 0 if it has none, or one too long for a window."""
    found = _probabilities(run, pooled)
    memory = found and _explained_by_history(*found, pooled)
    return memory.length if memory and memory.length <= MOST_WINDOW else 0


def _other_inputs(run: Levels) -> str:
    shifted = " If it changes the logged action, give it as a function with the argument `logged_action`."
    return shifted * (not run.target.exact) + f" If it remembers earlier steps, {_exact_memory()}" * (len(run) > 1)


def _exact_memory() -> str:
    named = advice(Call("qmmr_torch.policies.Named", function=..., memory=..., remember=...))
    return f"give the target as a policy with its memory, by {named} or qmmr_torch.policies.Recurrent."


def _probabilities(run: Levels, pooled: bool) -> tuple[Rows, Tensor] | None:
    """Rows whose states hold no window, and what a per-row target does in them, standardized; None if constant."""
    if run.target.of_state_alone or run.target.uses_logged_action:
        return None
    sample = recent.episode_sample(Origin.of(run).plain, pooled)
    chances = narrowed(run, Rows(run, sample.owners, sample.steps, sample.share).mean_actions(run.target), _OUTPUTS)
    chances = chances - sample.mean(chances).float()
    variance = float(sample.mean(chances.square()).sum())
    return (sample, chances / variance**0.5) if variance >= _ROUNDING else None


def _explained_by_history(sample: Rows, chances: Tensor, pooled: bool) -> _Memory | None:
    run, held_out, clock = sample.run, sample.held_out.to(chances.device), sample.standardized(sample.clock)
    if len(run) < 2:
        return None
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
    if not share > max(LEAST_SHARE, HISTORY_SHARE * unexplained, LEAST_ERRORS * error):
        return None
    return _Memory(share, (informed - plain).square().sum(1), max(window_for(sample, informed - plain), 1))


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
