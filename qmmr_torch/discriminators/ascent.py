"""Adam on one tensor. torch.optim would do, but its first use imports the compiler, which takes longer than a run."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def ascend(objective: Callable[[Tensor, int], Tensor], start: Tensor, rates: Sequence[float]) -> Tensor:
    """Raise `objective(parameter, iteration)` by one step for each of `rates`."""
    return follow(gradient_of(objective), start, rates)


def follow(gradient_at: Callable[[Tensor, int], Tensor], start: Tensor, rates: Sequence[float]) -> Tensor:
    """The same, given the objective's gradient."""
    parameter, (mean, square) = start, start.new_zeros(2, *start.shape)
    for iteration, rate in enumerate(rates):
        gradient = gradient_at(parameter, iteration).nan_to_num(0.0, 0.0, 0.0)
        mean.lerp_(gradient, 1 / min(iteration + 1, 4))
        square.lerp_(gradient.square(), 1 / min(iteration + 1, 20))
        parameter = parameter.addcdiv(mean, square.sqrt() + 1e-20, value=rate)
    return parameter


def gradient_of(objective: Callable[[Tensor, int], Tensor]) -> Callable[[Tensor, int], Tensor]:
    def gradient(values: Tensor, iteration: int) -> Tensor:
        parameter = torch.nn.Parameter(values)
        with torch.enable_grad():
            return torch.autograd.grad(objective(parameter, iteration), parameter)[0]

    return gradient
