"""Adam in the eigenbasis of each layer's gradient statistics: SOAP, by Vyas and others (arXiv 2409.11321).

On logged dynamics it reaches Adam's error in about a third of the time. torch.optim does not have it.
"""

import torch
from torch import Tensor

_MOMENTUM, _SQUARE_DECAY, _BASIS_DECAY = 0.9, 0.99, 0.95
_FLOOR = 1e-7
_FIRST_BASES, _BASIS_PERIOD = (1, 6, 20), 50  # the updates at which the eigenbasis is renewed
_MOST_ROTATED = 300  # a longer side keeps its own axes, as in Adam


class Soap:
    """Updates a batch of matrices in place. `state` holds the moments, in the rotated coordinates, and the bases."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self.state = {"mean": torch.zeros_like(matrix), "square": torch.zeros_like(matrix)}
        for side, size in zip(("left", "right"), matrix.shape[1:], strict=True):
            if 1 < size <= _MOST_ROTATED:
                self.state[side] = torch.eye(size, dtype=matrix.dtype, device=matrix.device).repeat(len(matrix), 1, 1)
                self.state[f"{side} statistics"] = torch.zeros_like(self.state[side])

    def step(self, gradient: Tensor, update: int, rate: float, decay: float) -> None:
        """`update` counts from 1."""
        state = self.state
        for side, own in (("left", gradient), ("right", gradient.mT)):
            if side in state and update % 2:
                state[f"{side} statistics"].baddbmm_(own, own.mT, beta=_BASIS_DECAY)
            if side in state and (update in _FIRST_BASES or update % _BASIS_PERIOD == 0):
                self._rotate(side)
        left, right = state.get("left"), state.get("right")
        gradient = gradient if left is None else left.mT @ gradient
        gradient = gradient if right is None else gradient @ right
        mean = state["mean"].lerp_(gradient, max(1 - _MOMENTUM, 1 / update))
        square = state["square"].lerp_(gradient.square(), max(1 - _SQUARE_DECAY, 1 / update))
        # The floor keeps directions that hold nothing but rounding from being scaled up to full steps.
        direction = square.add(square.mean((1, 2), keepdim=True).add_(1e-23), alpha=_FLOOR).rsqrt_().mul_(mean)
        direction = direction if left is None else left @ direction
        if right is None:
            self._matrix.mul_(1 - rate * decay).sub_(direction, alpha=rate)
        else:
            self._matrix.baddbmm_(direction, right.mT, beta=1 - rate * decay, alpha=-rate)

    def _rotate(self, side: str) -> None:
        state, basis = self.state, _eigenvectors(self.state[f"{side} statistics"])
        turn = basis.mT @ state[side]
        for name, factor in (("mean", turn), ("square", turn.square())):
            state[name] = factor @ state[name] if side == "left" else state[name] @ factor.mT
        state[side] = basis.contiguous()  # as a stored one is, or a resumed run would round differently


def _eigenvectors(statistics: Tensor) -> Tensor:
    scaled = (statistics / statistics.diagonal(0, 1, 2).sum(1)[:, None, None]).nan_to_num_(0.0, 0.0, 0.0)
    scaled.diagonal(0, 1, 2).add_(1e-6)
    try:
        return torch.linalg.eigh(scaled).eigenvectors
    except torch.linalg.LinAlgError:  # single precision can fail to separate many equal eigenvalues
        return torch.linalg.eigh(scaled.double()).eigenvectors.to(scaled.dtype)
