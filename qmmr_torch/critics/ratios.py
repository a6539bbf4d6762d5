"""How much more often the target meets a pair than the logs do, judged on the features that the model learned."""

import torch
from torch import Tensor

from qmmr_torch.discriminators.ridge import cholesky
from qmmr_torch.tuned import learned as tuned

_REFERENCE_ROWS = 8192


class Ratios:
    """The best response on those features, over the steps of all levels. All policies share it.

    `features` is [N, d] at logged pairs, and `shares` [N] sums to 1.
    """

    def __init__(self, features: Tensor, shares: Tensor) -> None:
        self._mean = features.T @ shares.float()
        centered = (features - self._mean).mul_(shares.float().sqrt()[:, None])
        covariance = (centered.T @ centered).double()
        penalty = tuned.RESPONSE_PENALTY + tuned.RESPONSE_PRIOR * shares.square().sum()
        self._response, self._whitening = (
            _whitening(covariance, penalty),
            _whitening(covariance, tuned.LEVERAGE_PENALTY),
        )
        logged = self._leverage(features[:: max(1, len(features) // _REFERENCE_ROWS)])
        self._usual = logged.sort().values[int(tuned.OUTSIDE_QUANTILE * (len(logged) - 1))]

    def toward(self, target: Tensor) -> Tensor:
        """The θ for which logged pairs, weighted by 1 + θ·φ, have about the features' mean `target` [d]."""
        return self._response @ (self._response.T @ (target - self._mean))

    def __call__(self, features: Tensor, coefficients: Tensor) -> Tensor:
        return 1 + ((features - self._mean) @ coefficients).double()

    def unfamiliar(self, features: Tensor) -> Tensor:
        """[B], whether a pair lies farther from the logged ones than nearly all of those do."""
        return self._leverage(features) > self._usual

    def _leverage(self, features: Tensor) -> Tensor:
        return ((features - self._mean) @ self._whitening).square().sum(1)


def _whitening(covariance: Tensor, penalty: Tensor | float) -> Tensor:
    """W with W Wᵀ = the inverse of `covariance`, after each variance has grown by the share `penalty`."""
    variances = covariance.diagonal()
    factor = cholesky(covariance, penalty * (variances + 1e-3 * variances.mean()) + 1e-12, torch.float32)[0]
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T.float()
