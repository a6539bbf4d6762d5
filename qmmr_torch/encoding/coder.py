"""A few learned numbers that stand for images, or for more entries than a model can predict."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Space
from qmmr_torch.encoding.columns import channels_first
from qmmr_torch.encoding.encoder import Numbers
from qmmr_torch.networks.convolutions import Convolutions
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.training import Plan, Trainable
from qmmr_torch.tuned import learned as tuned


class Coder:
    """One copy a fold, for arrays of these `spaces`. `examples` are some of each, as logged, for their scales.

    The copies start alike and are trained against one set of predictions, so that their codes mean the same.
    """

    def __init__(
        self, spaces: Sequence[Space], examples: Sequence[Tensor], plan: Plan, generator: torch.Generator
    ) -> None:
        device, self._copies, self._readers = examples[0].device, plan.folds, list[Callable[[Tensor, int], Tensor]]()
        trunks: dict[torch.Size, Convolutions] = {}  # frames of one shape share theirs
        for space, example in zip(spaces, examples, strict=True):
            if space.image:
                shape = channels_first(example, space).shape[1:]
                if shape not in trunks:
                    trunks[shape] = Convolutions(shape, tuned.CODE_MAPS, plan.folds, generator, device)
                self._readers.append(_image_reader(trunks[shape], space, example))
            else:
                self._readers.append(_number_reader(example))
        widths = [read(example[:1], 0).shape[1] for read, example in zip(self._readers, examples, strict=True)]
        self._top = Network([sum(widths), plan.width, tuned.CODE_SIZE], plan.folds, generator, device)
        for matrix in self._top.matrices:
            matrix.copy_(matrix[:1].clone())
        self.networks: list[Trainable] = [*trunks.values(), self._top]
        self.numbers = torch.cat(
            [
                torch.full((width,), float(not space.image), device=device)
                for width, space in zip(widths, spaces, strict=True)
            ]
        )

    def __call__(self, arrays: Sequence[Tensor], copy: int) -> Tensor:
        """[B, code size]. The arrays become real numbers only here, a batch at a time."""
        features = torch.cat([read(array, copy) for read, array in zip(self._readers, arrays, strict=True)], 1)
        return self._top.batched(features[None], slice(copy, copy + 1))[0]

    def apart(self, arrays: Sequence[Tensor], parts: Tensor) -> Tensor:
        """Each row's code by the copy that was not trained on its part of the logs."""
        codes = torch.zeros(len(parts), tuned.CODE_SIZE, dtype=torch.float32, device=arrays[0].device)
        for copy in range(self._copies):
            if len(rows := (parts % self._copies == copy).nonzero()[:, 0]):
                codes[rows] = self([array[rows] for array in arrays], copy)
        return codes


def _image_reader(trunk: Convolutions, space: Space, example: Tensor) -> Callable[[Tensor, int], Tensor]:
    deviation, mean = torch.std_mean(example.float().nan_to_num(0.0))
    scale = 1 / deviation.clamp(min=1e-12)
    return lambda images, copy: trunk(
        channels_first(images, space).float().nan_to_num(0.0).sub_(mean).mul_(scale), copy
    )


def _number_reader(example: Tensor) -> Callable[[Tensor, int], Tensor]:
    numbers = Numbers(example.flatten(1).double())
    return lambda array, copy: numbers(array.flatten(1).double())
