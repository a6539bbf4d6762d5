"""The shortest window of earlier steps that predicts as well as any longer one.

A network predicts from the present alone. What it leaves is regressed on one earlier step, on two, and so on, and each
fit is judged on held-out episodes. The states hold no window of their own, so the answer does not depend on the window
that a run has, and advice that names it cannot run away.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.checks.evidence import probe, recent
from qmmr_torch.checks.evidence.rows import Rows, once
from qmmr_torch.levels.levels import Levels

LONGEST = 16
_MOST_ENTRIES = 256  # in a state with its window; large states still get two steps
# Shares of the variance that a longer window must remove. History helps any imperfect fit of smooth dynamics a little.
_REWARD_SHARE, _CHANGE_SHARE = 0.005, 0.04
_REMAINDER = 0.1  # of all that history adds, which a window may leave
_CHANCE = 20.0  # a fit can gain about this many rows' errors by luck
_INTERACTIONS = 2  # columns of the action that multiply the history


def window_of_the_logs(plain: Levels, pooled: bool) -> int:
    """That for the reward and the next state. It is 0 where the observations are the whole state."""
    return once(plain, "window", lambda: _for_outcomes(recent.episode_sample(plain, pooled), pooled))


def _for_outcomes(sample: Rows, pooled: bool) -> int:
    run, states = sample.run, recent.few_states(sample)
    longest = min(max(2, _MOST_ENTRIES // (sample.states.shape[1] + sample.actions.shape[1] + 1) - 1), _reach(sample))
    if not longest:
        return 0
    goes_on = recent.shifted(sample, torch.ones_like(sample.clock[:, :1]).float(), -1)
    outputs = sample.standardized(
        torch.cat([sample.rewards.float(), (recent.shifted(sample, states, -1) - states) * goes_on], 1)
    )
    actions = sample.standardized(recent.few_actions(run, sample.actions))
    present = torch.cat([sample.states, actions, sample.standardized(sample.clock), goes_on], 1)
    rest = outputs - probe.regress(sample, present, outputs)(present)
    rest = rest if pooled else sample.centered_by_step(rest)
    rest[:, 1:] *= goes_on
    errors = _errors_by_window(sample, rest, longest, actions[:, :_INTERACTIONS])
    return _shortest(sample, errors, errors.new_tensor([_REWARD_SHARE, *[_CHANGE_SHARE] * states.shape[1]]))


def window_for(sample: Rows, rest: Tensor) -> int:
    """That for what the present leaves of some columns, `rest` [B, C], taken together."""
    errors = _errors_by_window(sample, rest, _reach(sample), rest[:, :0]).sum(1, keepdim=True)
    return _shortest(sample, errors, errors.new_zeros(1))


def _reach(sample: Rows) -> int:
    return min(LONGEST, int(sample.run.group.gather(pad(sample.steps, (0, 1)).max()).max()))


def _errors_by_window(sample: Rows, rest: Tensor, longest: int, factors: Tensor) -> Tensor:
    """[longest + 1, C], the held-out mean squares that windows from 0 up leave. `factors` multiply each column."""
    run, states, factors = sample.run, recent.few_states(sample), pad(factors, (1, 0), value=1.0)
    # A change of state is often small beside the state, and would be lost in the ridge.
    goes_on = recent.shifted(sample, torch.ones_like(factors[:, :1]), -1)
    changes = sample.standardized((recent.shifted(sample, states, -1) - states) * goes_on)
    events = torch.cat([changes, recent.events(sample)[:, states.shape[1] :]], 1)
    blocks = [pad(states, (1, 0), value=1.0), *(recent.shifted(sample, events, lag) for lag in range(1, longest + 1))]
    design = (torch.cat(blocks, 1)[:, :, None] * factors[:, None]).flatten(1)
    gram, moments = probe.normal_equations(sample, design, rest)
    # The leading rows of one Cholesky factor solve every shorter regression.
    factor, held_out, errors = torch.linalg.cholesky(gram), sample.held_out, []
    whitened = torch.linalg.solve_triangular(factor, moments, upper=False)
    design, rest, width = design[held_out], rest[held_out], 0
    for block in blocks:
        width += block.shape[1] * factors.shape[1]
        coefficients = torch.linalg.solve_triangular(factor[:width, :width].T, whitened[:width], upper=True)
        errors.append((rest - design[:, :width] @ coefficients.float()).square().sum(0, dtype=run.wide))
    return run.total(torch.stack(errors)) / _held_out_count(sample)


def _shortest(sample: Rows, errors: Tensor, negligible: Tensor) -> int:
    least = errors.amin(0)
    slack = (_REMAINDER * (errors[0] - least)).maximum(negligible) + _CHANCE * least / _held_out_count(sample)
    enough = (errors <= least + slack).cpu()
    return int(enough.int().argmax(0).max())


def _held_out_count(sample: Rows) -> int:
    return max(sample.run.group.count(int(sample.held_out.sum())), 1)
