"""The two baselines that rest on the neural critic."""

import torch
from torch import Tensor

from qmmr_torch.baselines.critic import Critic, fit_critic
from qmmr_torch.baselines.importance import check_probabilities, cumulative_weights, with_interval
from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.data.episodes import Episodes


def neural_fqe(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """Fitted Q-evaluation with one small network a step, from the last step to the first."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    return direct(fit_critic(problem))


def wdr(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """Self-normalized doubly robust: neural FQE, plus its temporal-difference errors under the weights of `wpdis`."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    check_ratios(problem)
    return doubly_robust(problem, fit_critic(problem))


def check_ratios(problem: Problem) -> None:
    """Refuse logs without probabilities and targets without a density, before any time goes into the critic."""
    check_probabilities(problem.episodes)
    first = problem.level(0)
    problem.target.log_prob(first.observations, first.actions, 0, first.rows)


def direct(critic: Critic) -> Estimate:
    return Estimate(critic.first_values.mean().item())


def doubly_robust(problem: Problem, critic: Critic) -> Estimate:
    """The interval takes the critic as given, though it was fitted to the same episodes."""

    def estimator(shares: Tensor) -> Tensor:
        value = shares @ critic.first_values
        for each in cumulative_weights(problem, shares, normalized=True):
            value = value + problem.discount**each.level.step * each.weights @ critic.residuals[each.level.step]
        return value

    return with_interval(problem, estimator)
