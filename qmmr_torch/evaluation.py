"""Estimate one policy's value. The paper's Algorithm 1 is in estimator/reweighting.py."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.discriminators.protocol import Discriminator
from qmmr_torch.estimator.request import Request
from qmmr_torch.fitting import Fitted
from qmmr_torch.observers import Observer
from qmmr_torch.results.result import Result
from qmmr_torch.solvers.projected_gradient import ProjectedGradient
from qmmr_torch.solvers.protocol import Solver


def evaluate(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    discriminator: Discriminator | Sequence[Discriminator] = Neural(),  # noqa: B008
    solver: Solver = ProjectedGradient(),  # noqa: B008
    stationary: bool = False,
    history: int | Literal["auto"] = 0,
    signals: Mapping[str, Any] | None = None,
    distribution: bool = False,
    effort: float = 1.0,
    minimize: bool = False,
    return_range: tuple[float, float] | None = None,
    by: str | None = None,
    running_total: bool | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    observers: Sequence[Observer] = (),
) -> Result:
    """Estimate what `policy` would earn, from episodes logged under another policy.

    Args:
        episodes: the logs, from `load`, `collect` or `Episodes.from_transitions`.
        policy: a callable from observations to a torch distribution, or anything else in docs/policies.md.
        horizon: the number of steps to sum; the longest episode by default. With `stationary` and a discount below 1,
            the default is an endless return.
        discount: the factor on each later step's reward, from 0 to 1.
        confidence: of the interval and the bounds.
        reward_range: the lowest and the highest possible reward, for the bounds; the observed ones by default.
        discriminator: the function class, or a list with one a level.
        solver: what finds each level's weights. The default also chooses its penalty and the class's scales.
        stationary: pool the steps of all levels, if the dynamics do not depend on time. Theorem 1 does not cover it.
        history: how many earlier steps (observation, action and reward) join the estimator's state, for observations
            that leave some of the state out, or a target with memory. The policy still gets the observation alone.
            With "auto" the window is chosen from the logs, and `result.settings["history"]` has it.
        signals: other rewards or costs by name, each with one value for each logged step, in the row order of the data
            as it was given. Each gets an estimate, an interval and a verdict in the result's `signals`.
        distribution: also estimate the return's distribution, as the result's `distribution`.
        effort: scales what is spent on learning the critics. 4 takes up to four times as long.
        minimize: lower is better, in every word and ranking. The numbers keep their sign.
        return_range: the lowest and the highest that a whole return can be. The estimate and its interval stay inside.
        by: a column that is known at an episode's start, by which to give the result's `groups`.
        running_total: also give the sum of the rewards by step, with bands. By default, where episodes drop out.
        seed: for the class's random features and the target's sampled actions. The same seed gives the same result.
        device: "auto" takes a CUDA GPU where there is one.
        log_dir: where to write TensorBoard events.
        checkpoint: a folder in which to save the networks and each level, and from which a second run resumes.
        distributed: each process of the default torch.distributed group passes its episodes and gets their weights.
        observers: told of each level as it is solved.

    Returns:
        The estimate with its interval, the verdict on it, and each level's weights and diagnostics.

    Raises:
        InputError: if the logs, the policy or a setting cannot be used.
    """
    request = Request(
        horizon, discount, confidence, reward_range, discriminator, solver, stationary, seed, device, log_dir,
        checkpoint, distributed, observers, history, signals, distribution, effort, minimize, return_range, by,
        running_total,
    )  # fmt: skip
    return Fitted(episodes, request).evaluate(policy)
