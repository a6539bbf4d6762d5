"""DoubleML with boosted trees on our one-step logs and policies, as the outside estimator to measure against."""

import warnings
from statistics import NormalDist
from types import ModuleType
from typing import Any

import numpy as np

from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.baselines.registry import with_shared_arguments
from qmmr_torch.data.spaces import leaves
from qmmr_torch.encoding.encoder import flatten
from qmmr_torch.errors import InputError, import_extra

FOLDS = 5
FEWEST_ROWS = 4 * FOLDS


def import_doubleml() -> ModuleType:
    import_extra("lightgbm", "peers", "The estimator doubleml")
    return import_extra("doubleml", "peers", "The estimator doubleml")


@with_shared_arguments
def doubleml_apo(
    problem: Problem,
    *,
    learning_rate: float = 0.1,
    tree_leaves: int = 8,
    clipping: float = 0.05,
    window: float = 1.5,
) -> Estimate:
    """The sum of each action's `DoubleMLAPO`, with the target's probabilities as its weights, over five folds.

    DoubleML has nothing for a rule that sets a dose. There the treatment is a dose near the rule's, within `window`
    deviations of their difference times n^(-1/5), which is double machine learning with a uniform kernel.
    """
    doubleml = import_doubleml()
    from qmmr_torch.benchmark.boosting import BoostedClassifier, BoostedRegressor  # needs the extra

    episodes, level = problem.episodes, problem.level(0)
    if problem.horizon != 1 or episodes.weights is not None or episodes.clusters is not None:
        raise InputError("DoubleML is run on one-step logs without sample weights or clusters.")
    columns, rewards = flatten(level.observations).cpu().numpy(), level.rewards.cpu().numpy()
    counts = [count for space in leaves(episodes.observation_space) for count in space.counts or (0,) * space.size]
    settings: dict[str, Any] = {"learning_rate": learning_rate, "leaves": tree_leaves, "seed": problem.seed}
    settings["categories"] = tuple(place for place, count in enumerate(counts) if count > 2)
    scores = np.zeros(len(rewards))
    for treated, chances in _arms(problem, window):
        if min(treated.sum(), (~treated).sum()) < FEWEST_ROWS:
            raise InputError(f"DoubleML needs {FEWEST_ROWS} rows with and without each action that the target takes.")
        data = doubleml.DoubleMLData.from_arrays(columns, rewards, 1 * treated, force_all_x_finite="allow-nan")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of rare actions, and of clipped propensities
            model = doubleml.DoubleMLAPO(
                data,
                BoostedRegressor(**settings),
                BoostedClassifier(**settings),
                treatment_level=1,
                weights=chances,
                normalize_ipw=True,
                ps_processor_config=doubleml.utils.PSProcessorConfig(clipping_threshold=clipping),
                draw_sample_splitting=False,
            )
            model.set_sample_splitting(_folds(treated, problem.seed))
            # The other actions' outcome serves only its sensitivity analysis, so no time is spent on it.
            model.fit(external_predictions={"d": {"ml_g_d_lvl0": np.full((len(rewards), 1), 0.5)}})
        scores += model.psi_elements["psi_b"].ravel()
    # Its own standard errors hold each action's share fixed, and so do not add up to that of a policy's value.
    half = NormalDist().inv_cdf((1 + problem.confidence) / 2) * scores.std() / np.sqrt(len(scores))
    return Estimate(float(scores.mean()), (float(scores.mean() - half), float(scores.mean() + half)))


def _arms(problem: Problem, window: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each action that the target takes: the rows that took it, and the target's probability in every row."""
    level, space = problem.level(0), problem.target.action_space
    mix = problem.target.mix(level.observations, 0, level.rows)
    logged = level.actions.reshape(len(level.actions), 1, -1).cpu().numpy()
    options = mix.actions.reshape(*mix.actions.shape[:2], -1).cpu().numpy()
    chances = mix.probabilities.double().cpu().numpy()
    if space.choices is not None:
        codes = (code.reshape(-1) for code in space.enumerate("cpu").numpy())
        arms = (((logged[:, 0] == code).all(1), (chances * (options == code).all(2)).sum(1)) for code in codes)
        return [(treated, own) for treated, own in arms if own.any()]
    if space.size > 1 or np.ptp(options, axis=1).any():
        raise InputError("For real actions, DoubleML is run on one dose and a deterministic target.")
    gaps = (logged - options)[:, 0, 0]
    return [(np.abs(gaps) < window * gaps.std() * len(gaps) ** -0.2, np.ones(len(gaps)))]


def _folds(treated: np.ndarray, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Stratified as DoubleML's own are, but without drawing from NumPy's global stream."""
    order = np.lexsort((np.random.default_rng(seed).random(len(treated)), treated))
    folds = order.argsort() % FOLDS
    return [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(FOLDS)]
