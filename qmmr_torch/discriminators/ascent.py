"""Adam on one tensor. torch.optim would do, but its first use imports the compiler, which takes longer than a run."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def ascend(objective: Callable[[Tensor, int], Tensor], start: Tensor, rates: Sequence[float]) -> Tensor:
    """Raise `objective(parameter, iteration)` by one step for each of `rates`."""
    parameter = torch.nn.Parameter(start.clone())
    mean, square = torch.zeros_like(start), torch.zeros_like(start)
    for iteration, rate in enumerate(rates):
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(objective(parameter, iteration), parameter)
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        mean.lerp_(gradient, 1 / min(iteration + 1, 4))
        square.lerp_(gradient.square(), 1 / min(iteration + 1, 20))
        parameter.data.addcdiv_(mean, square.sqrt() + 1e-20, value=rate)
    return parameter.detach()
