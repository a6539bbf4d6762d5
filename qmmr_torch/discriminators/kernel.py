"""A ball in the reproducing kernel Hilbert space of a Gaussian kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.levels import Level
from qmmr_torch.settings import check_count, check_number

_MOST_CANDIDATES = 4096


@dataclass(frozen=True)
class Kernel(Discriminator):
    """Functions of norm at most `radius` (Vmax if left out) for k = exp(−|z − z′|² / (2 · bandwidth² · variables)).

    z holds the level's standardized state and action, with categories one-hot. The class is spanned by the kernel at
    up to `rank` of the logged and the target's pairs. If there are no more distinct pairs than that, the best response
    is the witness function and the matching loss is the radius times the maximum mean discrepancy.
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
        inputs, wide = Inputs.of(level, None), level.run.wide
        width, scale = inputs.plain_width, self.bandwidth * (inputs.variable_count - inputs.policy_columns + 1) ** 0.5
        states = inputs.states[:, : inputs.states.shape[1] - inputs.policy_columns]

        def taken(rows: Rows) -> Tensor:
            return torch.cat([states[rows], inputs.taken[rows, :width]], 1).to(wide) / scale

        def offered(policy: int, rows: Rows) -> Tensor:
            codes = inputs.offered[policy].expand(len(states), -1, -1)[rows][..., :width]
            return torch.cat([states[rows][:, None].expand(-1, codes.shape[1], -1), codes], 2).to(wide) / scale

        policies, logged = range(len(level.mixes)), level.sample(_MOST_CANDIDATES)
        arrivals = torch.cat([logged, torch.arange(len(level.actions), len(states), device="cpu")[:_MOST_CANDIDATES]])
        pairs = torch.cat([taken(logged), *(offered(each, arrivals).flatten(0, 1) for each in policies)]).unique(dim=0)
        centers = pairs[torch.randperm(len(pairs), generator=level.generator("kernel"), device="cpu")[: self.rank]]

        def kernel(points: Tensor) -> Tensor:
            return (points @ centers.T - (points.square().sum(-1, keepdim=True) + centers.square().sum(1)) / 2).exp()

        values, vectors = torch.linalg.eigh(kernel(centers))
        whitening = vectors * torch.where(values > 100 * torch.finfo(wide).eps * values[-1], values.rsqrt(), 0.0)

        def expected(rows: Rows) -> Tensor:
            means = [
                sum(
                    kernel(points) * probabilities[:, None]
                    for points, probabilities in zip(
                        offered(each, rows).unbind(1), mix.probabilities[rows].T, strict=True
                    )
                )
                for each, mix in enumerate(level.mixes)
            ]
            return torch.stack(means) @ whitening  # type: ignore[arg-type]

        features = Dense(level, len(centers), wide, lambda rows: kernel(taken(rows)) @ whitening, expected)
        return Functions(features, self.radius or value_span(level))
