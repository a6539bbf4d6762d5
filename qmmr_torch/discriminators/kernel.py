"""A ball in the reproducing kernel Hilbert space of a Gaussian kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.discriminators.supplied import in_wide
from qmmr_torch.levels.levels import Level
from qmmr_torch.levels.settings import check_count, check_number

_CANDIDATES = 4096  # the centers are drawn from this many logged pairs, and as many of the target's


@dataclass(frozen=True)
class Kernel(Discriminator):
    """Functions of norm at most `radius` (Vmax if left out) for k = exp(−|z − z′|² / (2 · bandwidth² · variables)).

    z holds the level's standardized state and action, with categories one-hot; the action counts as one variable.
    The class is spanned by the kernel at up to `rank` of the logged and the target's pairs. If that is all of them, the
    best response is the witness function and the matching loss is the radius times the maximum mean discrepancy. With
    fewer, the loss is exact for the smaller class, and below that discrepancy.
    """

    bandwidth: float = 1.0
    rank: int = 256
    radius: float | None = None
    shardable = False

    def __post_init__(self) -> None:
        check_number("bandwidth", self.bandwidth, 0, float("inf"), open_low=True)
        check_count("rank", self.rank, high=16_384)
        if self.radius is not None:
            check_number("radius", self.radius, 0, float("inf"), open_low=True)

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        points, wide = _Points(level, self.bandwidth), level.wide
        centers = points.some(self.rank)
        state_centers, action_centers = centers.split([points.states.shape[1], points.taken.shape[1]], 1)
        # An orthonormal basis of the centers' span makes the Hilbert norm the Euclidean one.
        values, vectors = torch.linalg.eigh(_gaussian(centers, centers))
        whitening = vectors * torch.where(values > 100 * torch.finfo(wide).eps * values[-1], values.rsqrt(), 0.0)

        def logged(rows: Rows) -> Tensor:
            return _gaussian(torch.cat([points.states[rows], points.taken[rows]], 1), centers) @ whitening

        def expected(rows: Rows) -> Tensor:
            # The kernel is a product, so the policy need only average the actions' factor.
            shares = in_wide(level.mix.probabilities[rows], wide)
            if level.mix.exact:
                means = shares @ _gaussian(points.offered[0], action_centers)
            else:
                means = (shares[:, None] @ _gaussian(points.offered[rows], action_centers))[:, 0]
            return (means * _gaussian(points.states[rows], state_centers)) @ whitening

        return Functions(Dense(level, len(centers), wide, logged, expected), self.radius or value_span(level))


class _Points:
    """A level's pairs in units of the kernel's width: `states` [m, D], `taken` [k, E], and `offered` as in `Inputs`."""

    def __init__(self, level: Level, bandwidth: float) -> None:
        inputs, wide = Inputs.of(level, None), level.wide
        # The columns that `Inputs` derives from the policy are left out: the kernel is on pairs alone.
        scale = bandwidth * (inputs.variable_count - inputs.policy_columns + 1) ** 0.5
        self.level = level
        self.states = inputs.states[:, : inputs.states.shape[1] - inputs.policy_columns].to(wide) / scale
        self.taken = inputs.taken[:, : inputs.plain_width].to(wide) / scale
        self.offered = inputs.offered[..., : inputs.plain_width].to(wide) / scale

    def some(self, count: int) -> Tensor:
        """Up to `count` distinct pairs, at random among the logged ones and those that the target may take."""
        level, most = self.level, max(count, _CANDIDATES)
        generator, logged = level.generator("kernel"), level.sample(most)

        def draw(rows: Tensor, count: int) -> Tensor:
            return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:count]]

        arrivals = torch.cat([logged, torch.arange(len(self.taken), len(self.states), device="cpu")[:most]])
        places, choices = draw((level.mix.probabilities[arrivals] > 0).nonzero().cpu(), most).T
        rows = arrivals[places]
        states = self.states[torch.cat([logged, rows])]
        actions = torch.cat([self.taken[logged], self.offered.expand(len(self.states), -1, -1)[rows, choices]])
        return draw(torch.cat([states, actions], 1).unique(dim=0), count)


def _gaussian(points: Tensor, centers: Tensor) -> Tensor:
    squares = points.square().sum(-1, keepdim=True) + centers.square().sum(1) - 2 * points @ centers.T
    return (-squares.clamp(min=0) / 2).exp()
