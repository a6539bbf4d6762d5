"""The target's imagined pairs against the logged ones, in the features that the model learned."""

import torch
from torch import Tensor

from qmmr_torch.discriminators.ridge import cholesky
from qmmr_torch.tuned import learned as tuned

_REFERENCE_ROWS = 8192


class Ratios:
    """How much more often the target meets a pair than the logs do, over all levels: its chance of the action, tilted.

    The tilt is the best response on the `features` [N, d] of logged pairs, whose `shares` and `chances` are [N], to
    their mean `target` [d] at imagined pairs.
    """

    def __init__(self, features: Tensor, shares: Tensor, chances: Tensor, target: Tensor) -> None:
        self._usual = (shares @ chances / shares.sum()).clamp(min=1e-12)
        shares = shares * chances / (shares.sum() * self._usual)
        self._mean, whitening = _whitened(
            features, shares, tuned.RESPONSE_PENALTY + tuned.RESPONSE_PRIOR * shares @ shares
        )
        self._coefficients = whitening @ (whitening.T @ (target - self._mean))

    def __call__(self, features: Tensor, chances: Tensor) -> Tensor:
        return (1 + (features - self._mean) @ self._coefficients).double() * chances / self._usual


class Familiar:
    """The region of the logged pairs' `features` [N, d]."""

    def __init__(self, features: Tensor, shares: Tensor) -> None:
        self._mean, self._whitening = _whitened(features, shares / shares.sum(), tuned.LEVERAGE_PENALTY)
        logged = self._leverage(features[:: max(1, len(features) // _REFERENCE_ROWS)])
        self._usual = logged.sort().values[int(tuned.OUTSIDE_QUANTILE * (len(logged) - 1))]

    def lacks(self, features: Tensor) -> Tensor:
        """[B], whether a pair lies farther from the logged ones than nearly all of those do."""
        return self._leverage(features) > self._usual

    def _leverage(self, features: Tensor) -> Tensor:
        return ((features - self._mean) @ self._whitening).square().sum(1)


def _whitened(features: Tensor, shares: Tensor, penalty: Tensor | float) -> tuple[Tensor, Tensor]:
    """The mean, and W with W Wᵀ = the covariance's inverse, after each variance has grown by the share `penalty`."""
    mean = features.T @ shares.float()
    centered = (features - mean).mul_(shares.float().sqrt()[:, None])
    covariance = (centered.T @ centered).double()
    variances = covariance.diagonal()
    factor = cholesky(covariance, penalty * (variances + 1e-3 * variances.mean()) + 1e-12, torch.float32)[0]
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return mean, torch.linalg.solve_triangular(factor, identity, upper=False).T.float()
