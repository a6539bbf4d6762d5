"""Boosted trees, which find thresholds in several columns at once. scikit-learn fits them on the CPU."""

import torch
from torch import Tensor

from qmmr_torch.networks.folds import held_out
from qmmr_torch.tuned import learned as tuned


class Trees:
    """Fitted on construction, once for each fold. Each stops where the rows that it leaves out gain no more."""

    def __init__(self, inputs: Tensor, targets: Tensor, weights: Tensor, parts: Tensor, folds: int) -> None:
        from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import, and not every run has a use for it

        columns, wanted, shares = (each.cpu().numpy() for each in (inputs, targets, weights))
        self._fitted = [
            HistGradientBoostingRegressor(**tuned.TREES, early_stopping=True, random_state=0).fit(
                columns[~apart],
                wanted[~apart],
                shares[~apart],
                X_val=columns[apart],
                y_val=wanted[apart],
                sample_weight_val=shares[apart],
            )
            for apart in held_out(parts, folds).numpy()
        ]

    def __call__(self, inputs: Tensor, parts: Tensor) -> Tensor:
        columns, found = inputs.cpu(), torch.zeros(len(inputs), dtype=torch.float32, device="cpu")
        for fold, trees in enumerate(self._fitted):
            if len(rows := (parts % len(self._fitted) == fold).nonzero()[:, 0]):
                found[rows] = torch.from_numpy(trees.predict(columns[rows].numpy())).float()
        return found.to(inputs.device)
