"""A neural critic, trained backward: each step's network starts from that of the step after it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear

from qmmr_torch.baselines.encoding import Encoder, sample_encoders
from qmmr_torch.baselines.problem import Level, PairFunction, Problem
from qmmr_torch.data.spaces import Observations
from qmmr_torch.levels.devices import full_precision

WIDTH = 64
UPDATES = 90  # a step
FIRST_UPDATES = 360  # for the network that starts from nothing
BATCH = 256
RATE = 1e-2  # falls to 0 within each step


@dataclass(frozen=True)
class Critic:
    """What the estimators need of the fitted Q.

    Attributes:
        first_values: [episodes], Q_0(s_0, π).
        residuals: for each step, [pairs], the temporal-difference errors r + γ·Q(s', π) − Q(s, a).
    """

    first_values: Tensor
    residuals: dict[int, Tensor]


def fit_critic(problem: Problem) -> Critic:
    """Two ReLU layers, fitted by Adam to each step's standardized targets; then the last layer in closed form."""
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        generator = torch.Generator().manual_seed(problem.seed)
        network = _Network(*sample_encoders(problem, generator), generator, problem.device)
        return Critic(problem.backward(network.regress), network.residuals)


def adam(parameters: list[Tensor]) -> torch.optim.Adam:
    """With the fused kernel, on the devices that are known to have it."""
    fused = parameters[0].device.type in ("cpu", "cuda")
    return torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=fused, foreach=False)


class _Network:
    def __init__(self, states: Encoder, actions: Encoder, generator: torch.Generator, device: torch.device) -> None:
        self.states, self.actions, self.generator, self.device = states, actions, generator, device
        self.first = self._layer(states.width + actions.width, WIDTH, (states.entries + actions.entries) ** -0.5, 0.5)
        self.second = self._layer(WIDTH, WIDTH, WIDTH**-0.5, 0.1)
        self.last = self._layer(WIDTH, 1, 0.0, 0.0)
        self.optimizer = adam([*self.first, *self.second, *self.last])
        self.updates = FIRST_UPDATES
        self.residuals: dict[int, Tensor] = {}

    def regress(self, level: Level, targets: Tensor, weights: Tensor) -> PairFunction:
        """The function returned is valid until the next call, which trains the same layers further."""
        inputs, shares = self._encode(level.observations, level.actions), weights / weights.sum()
        center = shares @ targets
        scale = (shares @ (targets - center).square()).sqrt()
        if scale > 1e-9 * center.abs():
            self._train(inputs, ((targets - center) / scale).float(), weights.float())
        # Centered, the fit has the targets' mean exactly: an error there would add up over the steps.
        hidden = self._hidden(inputs).double()
        mean, head, roots = shares @ hidden, scale * self.last[0][0].double(), weights.sqrt()
        hidden = hidden - mean
        head = head + _ridge(roots[:, None] * hidden, roots * (targets - center - hidden @ head))
        self.residuals[level.step] = weights / level.sample_weights * (targets - center - hidden @ head)

        def q(observations: Observations, actions: Tensor) -> Tensor:
            return center + (self._hidden(self._encode(observations, actions)).double() - mean) @ head

        return q

    @torch.enable_grad()
    def _train(self, inputs: Tensor, targets: Tensor, weights: Tensor) -> None:
        batches = torch.randint(len(inputs), (self.updates, BATCH), generator=self.generator, device="cpu")
        for update, batch in enumerate(batches.to(self.device)):
            self.optimizer.param_groups[0]["lr"] = RATE * (1 - update / self.updates)
            errors = linear(self._hidden(inputs[batch]), *self.last)[:, 0] - targets[batch]
            self.optimizer.zero_grad()
            (weights[batch] * errors.square()).mean().backward()
            self.optimizer.step()
        self.updates = UPDATES

    def _layer(self, inputs: int, outputs: int, weight_scale: float, bias_scale: float) -> tuple[Tensor, Tensor]:
        weight, bias = (
            torch.randn(shape, generator=self.generator, device="cpu", dtype=torch.float32).to(self.device)
            for shape in ((outputs, inputs), (outputs,))
        )
        return (weight_scale * weight).requires_grad_(), (bias_scale * bias).requires_grad_()

    def _encode(self, observations: Observations, actions: Tensor) -> Tensor:
        return torch.cat([self.states(observations), self.actions(actions)], 1).float()

    def _hidden(self, inputs: Tensor) -> Tensor:
        return linear(linear(inputs, *self.first).relu(), *self.second).relu()


def _ridge(design: Tensor, targets: Tensor) -> Tensor:
    """Ridge regression on centered data, with the penalty that generalized cross-validation prefers."""
    spectrum, basis = torch.linalg.eigh(design.T @ design)
    spectrum, projections = spectrum.clamp(min=0), basis.T @ (design.T @ targets)
    penalties = torch.logspace(4, -2, 13, dtype=torch.float64, device=design.device)[:, None]
    shrunk = spectrum + penalties
    errors = targets @ targets - (projections**2 * (shrunk + penalties) / shrunk**2).sum(1)
    freedom = (len(design) - 1 - (spectrum / shrunk).sum(1)).clamp(min=1e-9)
    return basis @ (projections / shrunk[(errors / freedom**2).argmin()])
