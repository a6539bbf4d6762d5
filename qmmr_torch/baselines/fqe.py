"""Fitted Q-evaluation in closed form: one regression a step, from the last step to the first."""

import math

import torch
from torch import Tensor

from qmmr_torch.baselines.encoding import checked, default_features
from qmmr_torch.baselines.problem import Estimate, Level, PairFunction, Problem
from qmmr_torch.baselines.registry import baseline
from qmmr_torch.data.spaces import Observations, leaves
from qmmr_torch.encoding.encoder import flatten
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_number

DEFAULT_RIDGE = 0.03  # divided by n


@baseline("tabular_fqe")
def tabular_fqe(problem: Problem) -> Estimate:
    """Certainty equivalence with one table a step. A pair that the logs lack at a step is worth 0."""
    spaces = [*leaves(problem.episodes.observation_space), problem.episodes.action_space]
    if any(space.choices is None for space in spaces):
        raise InputError("Tabular FQE needs discrete observations and actions. Use linear_fqe or neural_fqe.")

    def regress(level: Level, targets: Tensor, weights: Tensor) -> PairFunction:
        seen, cells = flatten((level.observations, level.actions)).unique(dim=0, return_inverse=True)
        means = cells.bincount(weights * targets) / cells.bincount(weights).clamp(min=1e-300)

        def q(observations: Observations, actions: Tensor) -> Tensor:
            pairs, places = torch.cat([seen, flatten((observations, actions))]).unique(dim=0, return_inverse=True)
            return means.new_zeros(len(pairs)).index_copy_(0, places[: len(seen)], means)[places[len(seen) :]]

        return q

    return Estimate(problem.mean(problem.backward(regress)))


@baseline("linear_fqe")
def linear_fqe(
    problem: Problem,
    *,
    features: PairFunction | None = None,
    ridge: float | None = None,
) -> Estimate:
    """Q_h = θ_h·φ with θ_h = (ΦᵀΦ/n + ridge·I)⁺ Φᵀy/n, where n counts all episodes, ended or not.

    `features(observations, actions)` returns [batch, d]; the default is polynomials of degree 2. `ridge` is by
    default 0 with your own features, and a small number that falls as 1/n with the default ones. Those take at most
    4,096 inputs a step. With the same features, this equals `Linear` with `Exact(penalty=ridge)`.
    """
    penalty = choose_ridge(ridge, features, len(problem.episodes))

    def regress(level: Level, targets: Tensor, weights: Tensor) -> PairFunction:
        phi = default_features(problem, level, cosines=0) if features is None else checked(features, level.step)
        roots = (weights / len(problem.episodes)).sqrt()
        left, singular, right = decompose(roots[:, None] * phi(level.observations, level.actions))
        theta = right.T @ (singular / (singular**2 + penalty) * (left.T @ (roots * targets)))
        return lambda observations, actions: phi(observations, actions) @ theta

    return Estimate(finite(problem.mean(problem.backward(regress))))


def choose_ridge(ridge: float | None, features: PairFunction | None, count: int) -> float:
    if ridge is None:
        return DEFAULT_RIDGE / count if features is None else 0.0
    check_number("ridge", ridge, 0, math.inf)
    return float(ridge)


def decompose(design: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin singular value decomposition, without the directions that are only rounding."""
    left, singular, right = torch.linalg.svd(design, full_matrices=False)
    kept = singular > singular[0] * max(design.shape) * torch.finfo(design.dtype).eps
    return left[:, kept], singular[kept], right[kept]


def finite(estimate: float) -> float:
    if not math.isfinite(estimate):
        raise InputError("The regressions diverged from step to step. Try a larger ridge, or other features.")
    return estimate
