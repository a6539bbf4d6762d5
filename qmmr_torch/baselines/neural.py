"""The two baselines that rest on the neural critic."""

from torch import Tensor

from qmmr_torch.baselines.critic import Critic, fit_critic
from qmmr_torch.baselines.importance import check_probabilities, cumulative_weights
from qmmr_torch.baselines.intervals import with_interval
from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.baselines.registry import baseline


@baseline("neural_fqe")
def neural_fqe(problem: Problem) -> Estimate:
    """Fitted Q-evaluation with one small network a step, from the last step to the first.

    Two ReLU layers of 64 units are trained further at each step, and a ridge regression then corrects the last layer.
    It takes at most 32,768 inputs, and treats pixels as plain numbers.
    """
    return direct(problem, fit_critic(problem))


@baseline("wdr")
def wdr(problem: Problem) -> Estimate:
    """Self-normalized doubly robust: neural FQE, plus its temporal-difference errors under the weights of `wpdis`."""
    check_ratios(problem)
    return doubly_robust(problem, fit_critic(problem))


def check_ratios(problem: Problem) -> None:
    """Refuse logs without probabilities and targets without a density, before any time goes into the critic."""
    check_probabilities(problem.episodes)
    first = problem.level(0)
    problem.target.log_prob(first.observations, first.actions, 0, first.rows)


def direct(problem: Problem, critic: Critic) -> Estimate:
    return Estimate(problem.mean(critic.first_values))


def doubly_robust(problem: Problem, critic: Critic) -> Estimate:
    """The interval takes the critic as given, though it was fitted to the same episodes."""

    def estimator(shares: Tensor) -> Tensor:
        value = shares @ critic.first_values
        for each in cumulative_weights(problem, shares, normalized=True):
            value = value + problem.discount**each.level.step * each.weights @ critic.residuals[each.level.step]
        return value

    return with_interval(problem, estimator)
