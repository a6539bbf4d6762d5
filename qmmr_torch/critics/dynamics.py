"""A network that predicts, from a state and an action, the reward, the chance of ending and the next state.

Real entries change by a predicted mean, plus a predicted scale times the standardized error of a logged step, which
keeps the errors' correlations and tails. Entries with a few values have a softmax each. The reward has one mean for
steps that end the episode and one for the rest, because the two often differ by far more than either varies.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from qmmr_torch.critics.columns import ActionColumns, Standardizer, StateColumns, step_inputs
from qmmr_torch.critics.drift import residual_drift
from qmmr_torch.critics.network import Network, Objective, Progress, train
from qmmr_torch.critics.transitions import Transitions
from qmmr_torch.tuned import learned as tuned

_LOG_SCALES = (-7.0, 2.0)  # of a standardized output
_KEPT_ERRORS, _TESTED_STEPS = 4096, 30_000
_LEAST_UNEXPLAINED = 0.02  # of an output's variance


@dataclass(frozen=True)
class Forecast:
    """What the model expects of B pairs."""

    rewards: Tensor  # [B, 2], the mean reward if the episode goes on, and if it ends
    ending: Tensor  # [B], the chance that it ends
    means: Tensor  # [B, V], the next vector
    scales: Tensor  # [B, V]
    cumulative: Tensor  # [B, E, K], each discrete entry's distribution function
    hidden: Tensor  # [B, width], the features that the network learned

    @property
    def reward(self) -> Tensor:
        return torch.lerp(self.rewards[:, 0], self.rewards[:, 1], self.ending)


class Dynamics:
    """The model, trained on construction. With `timed`, it also sees the step.

    Attributes:
        gain: its log-likelihood on held-out steps, less that of a model that sees nothing.
        drift: [steps], each step's part in the share of an output's errors that the step explains.
        random: whether a pair has more than one successor.
    """

    def __init__(
        self,
        data: Transitions,
        states: StateColumns,
        actions: ActionColumns,
        timed: bool,
        generator: torch.Generator,
        progress: Progress,
    ) -> None:
        self.states, self.actions, device = states, actions, data.states.device
        self._clock = step_inputs(int(data.steps.max()) + 1, tuned.MODEL_CLOCK, device) if timed else None
        vectors, successors = states.vectors(data.states), states.vectors(data.successors)
        self._real = len(states.low) + 2
        changes = (successors - vectors).index_fill(1, states.discrete, 0.0)
        rewards, self._can_end = data.rewards[:, None], bool(data.terminated.any())
        masks = [data.continues, ~data.terminated, data.terminated]
        scalers = [Standardizer(*each) for each in zip((changes, rewards, rewards), masks, strict=True)]
        self._mean = torch.cat([each.mean for each in scalers])
        self._deviation = torch.cat([each.deviation for each in scalers])
        known = torch.cat([masks[0][:, None].expand_as(changes), torch.stack(masks[1:], 1)], 1) & (self._deviation > 0)
        standardized = torch.cat([scalers[0](changes), scalers[1](rewards), scalers[2](rewards)], 1) * known
        codes = (successors[:, states.discrete, None] == states.values) & data.continues[:, None, None]
        targets = torch.cat([standardized, known, data.terminated[:, None], codes.flatten(1)], 1)
        self._padding = torch.where(states.values.isnan(), -torch.inf, 0.0).float()
        margin = tuned.STATE_MARGIN * (states.high - states.low) * ~states.whole
        self._limits, self._rounds = (states.low - margin, states.high + margin), bool(states.whole.any())
        least, most = data.rewards.aminmax()
        self._reward_limits = least - tuned.STATE_MARGIN * (most - least), most + tuned.STATE_MARGIN * (most - least)

        inputs = self._inputs(vectors, data.actions, data.steps)
        width, depth, batch, updates = _plan(len(data), vectors.shape[1] + data.actions[0].numel())
        self.network = Network([inputs.shape[1], *[width] * depth, targets.shape[1]], generator, device)
        self.network.layers[-1][-1, 2 * self._real] = data.terminated.double().mean().logit(1e-6)
        batches = data.draw(~data.held_out, updates * batch, generator).view(updates, batch)
        held_out = data.draw(data.held_out, min(int(data.held_out.sum()), 4096), generator)
        objective = Objective(inputs, targets, self._slope, lambda *both: self._losses(*both).sum(1).mean())
        blind = self._losses(self.network.layers[-1][-1].expand(len(held_out), -1), targets[held_out])
        sizes = []

        def measure(check: int) -> None:
            errors = (self.network(inputs[held_out])[:, : self._real] - standardized[held_out]) * known[held_out]
            sizes.append(errors[:, :-2].abs().mean(0))

        rates = tuned.MODEL_RATE, tuned.MODEL_DECAY
        train(self.network, objective, batches, held_out, *rates, progress, measure, stop_early=True)
        shrinking, (noise, error) = sizes[len(sizes) // 3 - 1] / sizes[-1].clamp(min=1e-30), tuned.NOISE_RATIOS
        self._noise = ((error - shrinking) / (error - noise)).clamp(0, 1) * self._deviation[:-2]
        self.random = bool(self._noise.any()) or len(states.discrete) > 0
        self.gain = float((blind - self._losses(self.network(inputs[held_out]), targets[held_out])).sum(1).mean())

        rows = data.draw(data.continues | data.terminated, min(len(data), _TESTED_STEPS), generator)
        outputs, (wanted, known, ended, codes) = self.network(inputs[rows]), self._split(targets[rows])
        means, logs, ending, _ = self._split(outputs)
        errors, goes_on = (wanted - means) * known, data.continues[rows]
        self._errors = (errors / logs.clamp(*_LOG_SCALES).exp())[goes_on][:_KEPT_ERRORS, :-2].clamp(-8, 8)
        # The rewards' errors are not cut: a rare large loss is what a return's lower tail is made of.
        whole = errors / logs.clamp(*_LOG_SCALES).exp()
        self._reward_errors = whole[goes_on][:_KEPT_ERRORS, -2], whole[data.terminated[rows]][:_KEPT_ERRORS, -1]
        missed = codes - self._logits(outputs).softmax(2).flatten(1) * goes_on[:, None]
        # An output that is nearly predicted cannot depend much on the step, however its small errors are spread.
        outcomes, errors = (
            torch.cat([wanted, ended, codes], 1),
            torch.cat([errors, ended - ending.sigmoid(), missed], 1),
        )
        errors = errors * (errors.square().mean(0) > _LEAST_UNEXPLAINED * outcomes.var(0) + 1e-6)
        self.drift = residual_drift(errors, inputs[rows], data.steps[rows])

    def forecast(self, vectors: Tensor, actions: Tensor, steps: Tensor | int) -> Forecast:
        hidden = self.hidden(vectors, actions, steps)
        outputs = self.network.head(hidden)
        means = torch.addcmul(self._mean, outputs[:, : self._real], self._deviation)
        scales = outputs[:, self._real : 2 * self._real - 2].clamp(*_LOG_SCALES).exp() * self._noise
        ending = outputs[:, 2 * self._real].sigmoid().double() * self._can_end
        cumulative = self._logits(outputs).softmax(2).cumsum(2)
        return Forecast(
            means[:, -2:].clamp(*self._reward_limits), ending, vectors + means[:, :-2], scales, cumulative, hidden
        )

    def successors(self, forecast: Forecast, uniform: Tensor) -> Tensor:
        """[B, V] next vectors, from `uniform` [B, 1 + E] numbers. Those of 1 − `uniform` are their mirror images."""
        centered = uniform[:, 0] - 0.5
        errors = self._errors[(centered.abs() * (2 * len(self._errors) - 1)).long()] * centered.sign()[:, None]
        vectors = torch.addcmul(forecast.means, forecast.scales, errors).clamp_(*self._limits)
        if self._rounds:
            vectors = vectors.round().where(self.states.whole, vectors)
        if len(self.states.discrete):
            codes = (forecast.cumulative < uniform[:, 1:, None] * forecast.cumulative[..., -1:]).sum(2)
            vectors[:, self.states.discrete] = self.states.values.gather(1, codes.T).T
        return vectors

    def draw(
        self, vectors: Tensor, actions: Tensor, steps: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """One step from each pair: the mean reward, its noise, whether the episode ends, and the next vector.

        The errors keep their skew, and the reward's comes from the same logged step as the state's.
        """
        forecast, uniform = self.forecast(vectors, actions, steps), self.uniform(len(vectors), generator, extra=1)
        uniform[:, 0] = (1 + uniform[:, 0]) / 2  # the half that is not mirrored
        ended, places = uniform[:, -1] < forecast.ending, uniform[:, 0] - 0.5
        logs = self.network.head(forecast.hidden)[:, 2 * self._real - 2 : 2 * self._real].clamp(*_LOG_SCALES)
        errors = [
            (each - each.mean())[(places * (2 * len(each) - 1)).long()] if len(each) else places * 0
            for each in self._reward_errors
        ]
        noisy = forecast.rewards + torch.stack(errors, 1) * logs.exp() * self._deviation[-2:]
        means, rewards = (
            each.gather(1, ended.long()[:, None])[:, 0]
            for each in (forecast.rewards, noisy.clamp(*self._reward_limits))
        )
        centered = replace(forecast, means=forecast.means - forecast.scales * self._errors.mean(0))
        return means, rewards - means, ended, self.successors(centered, uniform[:, :-1])

    def uniform(self, count: int, generator: torch.Generator, extra: int = 0) -> Tensor:
        """The random numbers for `count` successors, and `extra` more for each; the same on every device."""
        shape = count, 1 + len(self.states.discrete) + extra
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(self._mean.device)

    def hidden(self, vectors: Tensor, actions: Tensor, steps: Tensor | int) -> Tensor:
        """The features that the network learned for these pairs."""
        return self.network.hidden(self._inputs(vectors, actions, steps))

    def _inputs(self, vectors: Tensor, actions: Tensor, steps: Tensor | int) -> Tensor:
        parts = [self.actions.inputs(actions), self.states.inputs(vectors)]
        if self._clock is not None:
            last = len(self._clock) - 1
            parts.append(self._clock[min(steps, last) if isinstance(steps, int) else steps.clamp(max=last)])
        return torch.cat([part.expand(len(vectors), -1) for part in parts], 1)

    def _logits(self, outputs: Tensor) -> Tensor:
        return outputs[:, 2 * self._real + 1 :].view(len(outputs), *self._padding.shape) + self._padding

    def _split(self, columns: Tensor) -> tuple[Tensor, ...]:
        return columns.split([self._real, self._real, 1, self._padding.numel()], 1)

    def _slope(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The log-likelihood's gradient, each real output's times its scale (Seitzer and others, arXiv 2203.09168).

        Unscaled, the outputs that are already fitted best would take all the capacity.
        """
        (means, logs, ending, _), (wanted, known, ended, codes) = self._split(outputs), self._split(targets)
        scales = logs.clamp(*_LOG_SCALES).exp_()
        errors = (means - wanted).div_(scales)
        widening = (1 - errors.square()).clamp_(min=-30).mul_(scales).mul_(0.5)
        # Past its limits a scale has no gradient of its own, and would drift without end.
        widening.add_(logs - logs.clamp(*_LOG_SCALES), alpha=0.1)
        parts = [
            errors.clamp_(-30, 30).mul_(known),
            widening.mul_(known),
            (ending.sigmoid() - ended) * tuned.ENDING_WEIGHT,
        ]
        if codes.shape[1]:
            codes = codes.view(len(codes), *self._padding.shape)
            parts.append((self._logits(outputs).softmax(2) * codes.sum(2, keepdim=True) - codes).flatten(1))
        return torch.cat(parts, 1)

    def _losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """[B, outputs], negative log-likelihoods. Student's tails keep one surprising step from deciding their mean."""
        (means, logs, ending, _), (wanted, known, ended, codes) = self._split(outputs), self._split(targets)
        logs = logs.clamp(*_LOG_SCALES)
        real = (logs + 4.5 * (((means - wanted) / logs.exp()).square() / 8).log1p()) * known
        ends = functional.binary_cross_entropy_with_logits(ending, ended, reduction="none")
        return torch.cat([real, ends, -self._logits(outputs).log_softmax(2).flatten(1).clamp(min=-20) * codes], 1)


def _plan(steps: int, entries: int) -> tuple[int, int, int, int]:
    """The width, the depth, the batch size and the number of updates. They grow with the logs and with the state."""
    size = math.sqrt(steps * entries)
    width, depth, batch = next(shape for limit, shape in tuned.MODEL_SHAPES.items() if size < limit)
    least, most = tuned.MODEL_UPDATE_RANGE
    return width, depth, batch, round(min(max(tuned.MODEL_UPDATES * size, least), most))
