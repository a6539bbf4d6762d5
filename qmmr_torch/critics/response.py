"""The discriminator's best response on the hidden units that the networks learned, over the steps of all levels."""

import torch
from torch import Tensor

from qmmr_torch.tuned import learned as tuned

_BLOCK_ROWS = 2**13
_REFERENCE_ROWS = 8192


class Response:
    """The function 1 + θ·φ by which logged pairs must be weighted for their features' mean to be `target`'s.

    `features` is [N, d] at the logged pairs, `shares` [N] sums to 1, and `target` is [d]. θ has the largest gap for its
    size, as the last layer's best response has at a single level.
    """

    def __init__(self, features: Tensor, shares: Tensor, target: Tensor) -> None:
        self._mean = features.T @ shares.float()
        blocks = zip(features.split(_BLOCK_ROWS), shares.float().sqrt().split(_BLOCK_ROWS), strict=True)
        centered = ((block - self._mean).mul_(roots[:, None]) for block, roots in blocks)
        covariance = torch.stack([(block.T @ block).double() for block in centered]).sum(0)
        penalty = tuned.RESPONSE_PENALTY + tuned.RESPONSE_PRIOR * shares.square().sum()
        whitening, self._whitening = _whitening(covariance, penalty), _whitening(covariance, tuned.LEVERAGE_PENALTY)
        self._coefficients = whitening @ (whitening.T @ (target - self._mean))
        logged = self._leverage(features[:: max(1, len(features) // _REFERENCE_ROWS)])
        self._usual = logged.sort().values[int(tuned.OUTSIDE_QUANTILE * (len(logged) - 1))]

    def __call__(self, features: Tensor) -> Tensor:
        return 1 + ((features - self._mean) @ self._coefficients).double()

    def unfamiliar(self, features: Tensor) -> Tensor:
        """[B], whether a pair lies farther from the logged ones than nearly all of those do."""
        return self._leverage(features) > self._usual

    def _leverage(self, features: Tensor) -> Tensor:
        return ((features - self._mean) @ self._whitening).square().sum(1)


def _whitening(covariance: Tensor, penalty: Tensor | float) -> Tensor:
    """W with W Wᵀ = the inverse of `covariance`, after each variance has grown by the share `penalty`."""
    variances = covariance.diagonal()
    factor = torch.linalg.cholesky_ex(covariance + (penalty * (variances + 1e-3 * variances.mean()) + 1e-12).diag()).L
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T.float()
