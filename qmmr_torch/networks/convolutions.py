"""Two small convolutions that tell what an image shows, and where."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d, silu

from qmmr_torch.networks.network import random_matrix, split

_SIDE = 16  # of the maps


class Convolutions:
    """For images [B, channels, height, width]. The copies start alike, in matrices like a `Network`'s."""

    def __init__(
        self, shape: torch.Size, maps: int, copies: int, generator: torch.Generator, device: torch.device
    ) -> None:
        self._stride = math.ceil(max(shape[1:]) / _SIDE)
        self._kernels, self.width = (max(2 * self._stride, 3), 3), 5 * maps
        sizes = shape[0] * self._kernels[0] ** 2, (maps + 2) * 9
        self.matrices = [random_matrix(size, maps, 1, generator).repeat(copies, 1, 1).to(device) for size in sizes]
        self.parameters = [split(matrix) for matrix in self.matrices]

    def __call__(self, images: Tensor, copy: int) -> Tensor:
        """[B, width]: for each map its mean, its first moments, and the place of its peak."""
        maps = silu(self._convolve(images, 0, copy, self._stride))
        down, across = (torch.linspace(-1, 1, size, device=maps.device, dtype=maps.dtype) for size in maps.shape[2:])
        places = torch.stack(torch.meshgrid(down, across, indexing="ij"))
        maps = self._convolve(torch.cat([maps, places.expand(len(maps), -1, -1, -1)], 1), 1, copy, 1).flatten(2)
        places = torch.cat([places.flatten(1), torch.ones_like(places[:1]).flatten(1)]).T
        return torch.cat(
            [
                (maps.relu() @ places * (4 / len(places))).flatten(1),
                (2 * ((3 * maps).softmax(2) @ places[:, :2])).flatten(1),
            ],
            1,
        )

    def _convolve(self, images: Tensor, layer: int, copy: int, stride: int) -> Tensor:
        (weights, bias), side = self.parameters[layer], self._kernels[layer]
        filters = weights[copy].T.reshape(weights.shape[2], -1, side, side)
        return conv2d(images, filters, bias[copy, 0], stride, (side - stride + 1) // 2)
