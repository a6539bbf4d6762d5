"""Boosted trees, which find thresholds in several columns at once. scikit-learn fits them on the CPU."""

from typing import Any

import torch
from torch import Tensor

from qmmr_torch.networks.folds import held_out
from qmmr_torch.tuned import learned as tuned


class Trees:
    """One ensemble for each fold. Each stops where the rows that it leaves out gain no more."""

    def __init__(self, folds: int) -> None:
        self._folds, self._fitted = folds, list[Any]()

    def fit(self, inputs: Tensor, targets: Tensor, weights: Tensor, parts: Tensor, rival: Tensor) -> bool:
        """Whether it was worth finishing: on the first fold they must see something that the `rival` fit misses."""
        from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import, and not every run has a use for it

        columns, wanted, shares, other = (each.cpu().numpy() for each in (inputs, targets, weights, rival))
        for apart in held_out(parts, self._folds).numpy():
            trees = HistGradientBoostingRegressor(**tuned.TREES, early_stopping=True, random_state=0)
            tested = {"X_val": columns[apart], "y_val": wanted[apart], "sample_weight_val": shares[apart]}
            self._fitted.append(trees.fit(columns[~apart], wanted[~apart], shares[~apart], **tested))
            if len(self._fitted) == 1:
                products = shares[apart] * (trees.predict(columns[apart]) - other[apart]) * (wanted - other)[apart]
                if not products.sum() > tuned.STAGE_EVIDENCE / 2 * (products @ products) ** 0.5:
                    return False
        return True

    def __call__(self, inputs: Tensor, parts: Tensor) -> Tensor:
        columns, found = inputs.cpu(), torch.zeros(len(inputs), dtype=torch.float32, device="cpu")
        for fold, trees in enumerate(self._fitted):
            if len(rows := (parts % self._folds == fold).nonzero()[:, 0]):
                found[rows] = torch.from_numpy(trees.predict(columns[rows].numpy())).float()
        return found.to(inputs.device)
