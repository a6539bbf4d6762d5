"""A target that was fitted to the logs which now evaluate it, and so takes their luck for its own merit.

Such a target leans toward the logged action where the reward was lucky, and away from it elsewhere. So does a good
target that knows more than the logs show. They differ in that a good target's choices follow a pattern, which a fit on
other episodes can learn. The test therefore uses only what held-out fits leave of the target, the logged action and the
reward. It cannot be exact: a real effect that is too intricate for those fits looks like luck.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.evidence import probe, recent
from qmmr_torch.checks.evidence.repeats import states_repeat
from qmmr_torch.checks.evidence.rows import Rows, affordable, narrowed, once
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.errors import either
from qmmr_torch.scores.noise import Noise

LEAST_IRREGULAR = 0.25  # the share of the target's variance that a held-out fit must leave unexplained
LEAST_NOISE = 0.1  # likewise for the reward: without noise there is no luck
LEAST_CORRELATION = 0.1
LEAST_ERRORS = 5.0  # standard errors
_ROWS, _ACTION_COLUMNS = 8192, 16

_Fit = Callable[[Rows, Tensor, Tensor], probe.Predictor]


def check(case: Case) -> Iterator[str]:
    run, pooled = case.run, case.settings["stationary"]
    if run.target.uses_logged_action:  # it agrees with the logged actions by design
        return
    # A table over repeated states follows no pattern, however good it is.
    if too_few(case) or run.reward_range[0] == run.reward_range[1] or states_repeat(run):
        return
    sample = once(run, "luck sample", lambda: Rows.scattered(run, affordable(run, _ROWS), pooled))
    offered = narrowed(run, sample.mean_actions(run.target), _ACTION_COLUMNS)
    # The linear fit is quick, and clears most targets.
    if (
        _luck(sample, offered, probe.regress_linearly) is None
        or (terms := _luck(sample, offered, probe.regress)) is None
    ):
        return
    curve = sample.by_step(terms)
    yield (
        "The target seems to have been fitted to these same logs: it agrees with the logged actions where the rewards "
        f"were lucky, at {name_steps(curve >= 0.1 * curve.max())}, more than fits on other episodes can explain. If "
        "so, the estimate is too high. Train it on one part of "
        f"{either('episodes.split(0.5)', 'qmmr-collect split=0.5')}, and evaluate it on the other."
    )


def _luck(sample: Rows, offered: Tensor, fit: _Fit) -> Tensor | None:
    """[B], each held-out row's agreement times its luck, if they are correlated."""
    run, held_out = sample.run, sample.held_out.to(offered.device)[:, None]
    inputs = torch.cat([sample.states, sample.standardized(sample.clock)], 1)
    count = max(run.group.count(int(held_out.sum())), 1)

    def unexplained(inputs: Tensor, outputs: Tensor) -> Tensor:
        """Held-out residuals, as a share of the outputs' spread."""
        outputs = outputs - sample.mean(outputs).float()
        outputs = outputs / sample.mean(outputs.square()).sum().sqrt().float().clamp(min=1e-4)
        return (outputs - fit(sample, inputs, outputs)(inputs)) * held_out

    def size(values: Tensor) -> float:
        return float(run.total(values.square().sum())) / count

    irregular = unexplained(inputs, offered)
    if size(irregular) < LEAST_IRREGULAR:
        return None

    def of_logs() -> tuple[Tensor, Tensor]:
        logged = narrowed(run, sample.actions, _ACTION_COLUMNS)
        few = sample.standardized(recent.few_actions(run, sample.actions, 3))
        products = (recent.few_states(sample)[:, :, None] * few[:, None]).flatten(1)
        pairs = torch.cat([inputs, sample.standardized(logged), products], 1)
        return unexplained(inputs, logged), unexplained(pairs, sample.standardized(sample.rewards))

    exploration, luck = once(run, ("luck", fit), of_logs)
    agreement = (irregular * exploration).sum(1, keepdim=True)
    agreement = (agreement - run.total(agreement.sum()) / count) * held_out
    terms = (agreement * luck)[:, 0] / count
    covariance, noise = float(run.total(terms.sum())), Noise.over(run, sample.by_episode(terms) * run.count)
    least = max(LEAST_CORRELATION * (size(agreement) * size(luck)) ** 0.5, LEAST_ERRORS * noise.standard_error)
    return terms if size(luck) >= LEAST_NOISE and covariance > least else None
