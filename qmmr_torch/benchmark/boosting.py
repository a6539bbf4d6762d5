"""LightGBM as a careful analyst hands it to DoubleML: with categories encoded, and as many trees as the data bear."""

from typing import Any, Self

import lightgbm
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder

MOST_TREES, PATIENCE = 1000, 20


class _Boosted(BaseEstimator):
    """Stops early on a fifth of the rows, then fits that many trees to all. Missing values are left to LightGBM.

    A category enters as its cross-fitted mean of the labels, which serves hundreds of small groups better than
    LightGBM's own splits do.
    """

    objective: str

    def __init__(self, learning_rate: float, leaves: int, categories: tuple[int, ...], seed: int) -> None:
        self.learning_rate, self.leaves, self.categories, self.seed = learning_rate, leaves, categories, seed

    def fit(self, columns: np.ndarray, labels: np.ndarray) -> Self:
        columns, coded = columns.copy(), list(self.categories)
        if coded:
            folds: Any = KFold(shuffle=True, random_state=self.seed)
            self.encoder_ = TargetEncoder(target_type="continuous", cv=folds)
            columns[:, coded] = self.encoder_.fit_transform(columns[:, coded], labels)
        settings = {
            "objective": self.objective,
            "learning_rate": self.learning_rate,
            "num_leaves": self.leaves,
            "min_data_in_leaf": int(np.clip(len(labels) // 20, 3, 20)),
            "max_bin": 63,
            "feature_fraction": 0.8,
            "seed": self.seed,
            "verbose": -1,
        }
        whole = lightgbm.Dataset(columns, labels, params=settings)
        order = np.random.default_rng(self.seed).permutation(len(labels))
        held_out, kept = (whole.subset(sorted(part)) for part in np.split(order, [len(order) // 5]))
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        trees = lightgbm.train(settings, kept, MOST_TREES, [held_out], callbacks=[stop]).best_iteration
        self.booster_ = lightgbm.train(settings, whole, max(trees, 1))
        return self

    def _mean(self, columns: np.ndarray) -> np.ndarray:
        columns, coded = columns.copy(), list(self.categories)
        if coded:
            columns[:, coded] = self.encoder_.transform(columns[:, coded])
        return np.asarray(self.booster_.predict(columns))


class BoostedRegressor(RegressorMixin, _Boosted):
    objective = "regression"

    def predict(self, columns: np.ndarray) -> np.ndarray:
        return self._mean(columns)


class BoostedClassifier(ClassifierMixin, _Boosted):
    objective = "binary"
    classes_ = np.arange(2)

    def predict_proba(self, columns: np.ndarray) -> np.ndarray:
        chances = self._mean(columns)
        return np.stack([1 - chances, chances], 1)

    def predict(self, columns: np.ndarray) -> np.ndarray:
        return self.predict_proba(columns).argmax(1)
