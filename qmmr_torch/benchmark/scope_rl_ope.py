"""SCOPE-RL's estimators on our episodes and policies. That library computes the estimate and the interval."""

import importlib
import io
import math
from contextlib import redirect_stderr, redirect_stdout
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.baselines.encoding import sample_encoders
from qmmr_torch.baselines.importance import check_probabilities
from qmmr_torch.baselines.problem import Estimate, Level, PairFunction, Problem, take
from qmmr_torch.baselines.registry import with_shared_arguments
from qmmr_torch.benchmark.d3rlpy_fqe import fit_q
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_count
from qmmr_torch.policies.protocol import seeded

METHODS = {
    "dm": "DirectMethod",
    "pdis": "PerDecisionImportanceSampling",
    "snpdis": "SelfNormalizedPDIS",
    "dr": "DoublyRobust",
    "sndr": "SelfNormalizedDR",
    "dice": "StateActionMarginalSNIS",
}
NEED_Q = ("dm", "dr", "sndr")
DICE_UPDATES = 10_000  # the library's default


def import_scope_rl(module: str = "ope") -> ModuleType:
    try:
        return importlib.import_module(f"scope_rl.{module}")
    except ImportError as error:
        raise InputError(
            f"SCOPE-RL's estimators need that library ({error}). Through d3rlpy it pins an old Gymnasium, so it is no "
            "extra: `make test` installs it without its dependencies."
        ) from error


@with_shared_arguments
def scope_rl(problem: Problem, *, method: str = "sndr", updates: int | None = None) -> Estimate:
    """One of `METHODS`. Those in `NEED_Q` get the Q of `d3rlpy_fqe`, and "dice" the weights of SCOPE-RL's BestDICE.

    `updates` are the gradient steps of BestDICE, or those of `d3rlpy_fqe` for each step of the horizon.
    """
    check(problem, method)
    return estimate(problem, method, fit_q(problem, updates) if method in NEED_Q else None, updates)


def check(problem: Problem, method: str) -> None:
    """Refuse what the library cannot take, before any time goes into training."""
    episodes, space = problem.episodes, problem.target.action_space
    if method not in METHODS:
        raise InputError(f"SCOPE-RL is run with the methods {', '.join(METHODS)}, and not {method!r}.")
    check_probabilities(episodes)
    cut = bool((~episodes.terminated & (episodes.lengths < problem.horizon)).any())
    if cut or episodes.weights is not None or episodes.clusters is not None:
        raise InputError("SCOPE-RL takes no sample weights, clusters or episodes that were cut before the horizon.")
    if space.size > 1:
        raise InputError("SCOPE-RL is run on actions of one entry, since its kernel is a density only for those.")
    if method == "dice" and problem.horizon < 3:
        raise InputError("SCOPE-RL's BestDICE needs a horizon of at least 3.")


def estimate(problem: Problem, method: str, q: PairFunction | None, updates: int | None) -> Estimate:
    discrete = problem.target.action_space.choices is not None
    given = {"step_per_trajectory": problem.horizon, **(_discrete if discrete else _continuous)(problem, q)}
    if method == "dice":
        given |= {"n_step_pdis": 0, "state_action_marginal_importance_weight": _dice(problem, given, updates)}
    estimator = getattr(import_scope_rl("ope.discrete" if discrete else "ope.continuous"), METHODS[method])()
    # Its t interval leaves out `alpha` on each side.
    found = estimator.estimate_interval(**given, gamma=problem.discount, ci="ttest", alpha=(1 - problem.confidence) / 2)
    value, low, high = map(float, found.values())
    if not math.isfinite(value):
        raise InputError("SCOPE-RL's products of probabilities leave the range of float64 on these logs.")
    return Estimate(value, (low, high))


def _discrete(problem: Problem, q: PairFunction | None) -> dict[str, Any]:
    """An episode that has ended takes the first action for certain, under both policies."""
    levels, space = _levels(problem), problem.target.action_space
    actions = space.enumerate(problem.device)

    def every_action(level: Level) -> Tensor:
        assert q is not None
        states = torch.arange(len(level.rows), device=problem.device).repeat_interleave(len(actions))
        options = actions.expand(len(level.rows), *actions.shape).flatten(0, 1)
        return q(take(level.observations, states), options).reshape(-1, len(actions))

    if not problem.target.exact:
        raise InputError(f"SCOPE-RL needs the probability of every action, and {len(actions):,} are too many.")
    chances = [problem.target.mix(each.observations, each.step, each.rows).probabilities.double() for each in levels]
    codes = [each.actions.flatten() - actions.flatten()[0] for each in levels]
    return {
        "action": _padded(problem, codes, 0).astype(int),
        "reward": _padded(problem, [each.rewards for each in levels], 0),
        "pscore": _padded(problem, [_logged_density(problem, each) for each in levels], 1),
        "evaluation_policy_action_dist": _padded(
            problem, [each / each.sum(1, keepdim=True) for each in chances], np.eye(len(actions))[0]
        ),
        "state_action_value_prediction": q and _padded(problem, [every_action(each) for each in levels], 0),
    }


def _continuous(problem: Problem, q: PairFunction | None) -> dict[str, Any]:
    """The library takes one action a state and a Gaussian kernel around it. These get the target's mean and the peak
    of its density, so that the kernel is the target if that is normal with a fixed deviation.
    """
    levels, target = _levels(problem), problem.target
    means = [problem.expect(lambda _, actions: actions, each.observations, each.step, each.rows) for each in levels]
    first = levels[0]
    peak = target.log_prob(first.observations, means[0].to(first.actions), 0, first.rows).median().exp().item()

    def logged_and_expected(level: Level) -> Tensor:
        assert q is not None
        expected = problem.expect(q, level.observations, level.step, level.rows)
        return torch.stack([q(level.observations, level.actions).double(), expected], 1)

    return {
        "action": _padded(problem, [each.actions.reshape(-1, 1) for each in levels], 0),
        "reward": _padded(problem, [each.rewards for each in levels], 0),
        "pscore": _padded(problem, [_logged_density(problem, each)[:, None] for each in levels], peak),
        "evaluation_policy_action": _padded(problem, [each.reshape(-1, 1) for each in means], 0),
        "bandwidth": 1 / (peak * math.sqrt(2 * math.pi)),
        "state_action_value_prediction": q and _padded(problem, [logged_and_expected(each) for each in levels], 0),
    }


def _dice(problem: Problem, given: dict[str, Any], updates: int | None) -> np.ndarray:
    """BestDICE's ratios of visits. It needs a discount to weigh early steps, and gets one of the horizon's scale."""
    updates = DICE_UPDATES if updates is None else updates
    check_count("updates", updates)
    learners, networks = (import_scope_rl(f"ope.weight_value_learning{name}") for name in ("", ".function"))
    encode = sample_encoders(problem, torch.Generator().manual_seed(problem.seed))[0]
    running = [torch.nn.functional.pad(encode(each.observations), (0, 1), value=1) for each in _levels(problem)]
    states, count = _padded(problem, running, 0), problem.target.action_space.choices
    kind, sizes = ("Discrete", {"n_actions": count, "device": "cpu"}) if count else ("Continuous", {"action_dim": 1})
    logs = given | {"state": states, "reward": given["reward"] / (np.abs(given["reward"]).max() or 1)}
    with seeded(problem.seed), torch.enable_grad(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        learner = getattr(learners, f"{kind}DiceStateActionWightValueLearning")(
            q_function=getattr(networks, f"{kind}QFunction")(state_dim=states.shape[1], **sizes),
            w_function=getattr(networks, f"{kind}StateActionWeightFunction")(
                state_dim=states.shape[1], enable_gradient_reversal=True, **sizes
            ),
            gamma=min(problem.discount, 1 - 1 / problem.horizon),
            device="cpu",
        )
        learner.fit(**logs, n_steps=updates, n_steps_per_epoch=updates, random_state=problem.seed)
    return learner.predict_weight(states, given["action"]).astype(float)


def _levels(problem: Problem) -> list[Level]:
    return [problem.level(step) for step in problem.steps]


def _logged_density(problem: Problem, level: Level) -> Tensor:
    return check_probabilities(problem.episodes)[level.rows].double().exp()


def _padded(problem: Problem, by_level: list[Tensor], after_the_end: Any) -> np.ndarray:
    """[episodes × horizon, ...], since all of the library's episodes have one length."""
    whole = np.full((len(problem.episodes), problem.horizon, *by_level[0].shape[1:]), after_the_end, float)
    for step, values in enumerate(by_level):
        whole[problem.episodes.at_level(step)[0].numpy(), step] = values.numpy(force=True)
    return whole.reshape(-1, *whole.shape[2:])
