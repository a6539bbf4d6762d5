"""A network that predicts, from a state and an action, the reward, the chance of ending and the next state.

An offset changes by a predicted mean, plus a predicted scale times the standardized error of a logged step, which keeps
the errors' correlations and tails. The reward has one mean for steps that end the episode and one for the rest, because
the two often differ by far more than either varies.
"""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from qmmr_torch.encoding.encoder import Standardizer
from qmmr_torch.models.drift import residual_drift
from qmmr_torch.models.protocol import Forecast, uniform
from qmmr_torch.models.successors import Successors
from qmmr_torch.models.transitions import Pairs, Sample, Transitions
from qmmr_torch.models.variables import Moves
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.training import Objective, Plan, Trainer, draw, signature_of
from qmmr_torch.tuned import learned as tuned

_LOG_SCALES = (-7.0, 2.0)  # of a standardized output
_KEPT_ERRORS, _TESTED_STEPS = 4096, 30_000
_LEAST_UNEXPLAINED = 0.02  # of an output's variance


class Dynamics:
    """`clock` [steps, columns] is what it sees of the step. `fit` sets the attributes.

    Attributes:
        approximation: the share of its errors that more training would shrink, as against noise.
        unexplained: the median share of a change's variance that it does not predict.
        drift: [steps], each step's part in the share of an output's errors that the step explains.
        spreads: [D], the deviation of the noise that it draws for each entry.
        random: whether a pair has more than one successor.
    """

    def __init__(self, sample: Sample, successors: Successors, clock: Tensor, plan: Plan, name: str) -> None:
        self.name, self.plan, self._sample, self._successors, self._clock = name, plan, sample, successors, clock
        data, self._variables, self._real = sample.data, successors.variables, len(successors.real) + 2
        self.given, sides = successors.given, torch.stack([~data.terminated, data.terminated], 1)
        self._rewards = Standardizer(data.rewards[:, None].expand(-1, 2), sides)
        self._can_end, self._reward_limits = bool(data.terminated.any()), _reward_limits(data.rewards)
        self._moves = Moves.count(self._variables, data, self._choices(data), sample.actions.listed or 1, plan.folds)
        width = sample.actions.width + sample.states.width + clock.shape[1]
        sizes, run = plan.sizes(width, 2 * self._real + 1 + len(self._variables)), sample.run
        self.network = Network(sizes, plan.folds, run.generator("dynamics"), run.device)
        self.network.matrices[-1][:, -1, 2 * self._real] = data.terminated.double().mean().logit(1e-6)

    def fit(self, trainer: Trainer, sparsity: float) -> "Dynamics":
        data, successors, variables = self._sample.data, self._successors, self._variables
        inputs, sides = self._inputs(data), torch.stack([~data.terminated, data.terminated], 1)
        known = torch.cat([successors.known & (successors.deviations > 0), sides & (self._rewards.deviation > 0)], 1)
        wanted = torch.cat([successors.changes, self._rewards(data.rewards[:, None])], 1) * known
        flags = torch.stack([data.terminated, data.continues], 1)
        targets = torch.cat([wanted, known, flags], 1)
        before, after, choices = variables.classes(data.states), variables.classes(data.successors), self._choices(data)
        folds = torch.arange(self.plan.folds, device=inputs.device)[:, None]
        # A reward's mean must not be robust: a rare large one is part of it.
        floors, limits = inputs.new_zeros(self._real), inputs.new_full((self._real,), 30.0)
        floors[-2:], limits[-2:] = tuned.LEAST_REWARD_SCALE, torch.inf

        def parts(rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | float]:
            """The errors, log-scales and masks of the real outputs, and the losses of the ending and of the classes."""
            means, logs, ending, logits = self._split(self.network.batched(_rows(inputs, rows)))
            wanted, known, ended, goes_on = _rows(targets, rows).split([self._real, self._real, 1, 1], 2)
            surprise: Tensor | float = 0.0
            if len(variables):
                logits = logits + self._moves.at(folds, before[rows], choices[rows])
                logits = logits.scatter_add(2, after[rows], self._moves.own[folds, rows])
                surprise = -(variables.log_probabilities(logits).gather(2, after[rows]) * goes_on).sum(2).mean(1)
            ends = binary_cross_entropy_with_logits(ending, ended, reduction="none").mean((1, 2))
            return means - wanted, logs, known, ends, surprise

        def loss(rows: Tensor) -> Tensor:
            """The log-likelihood, each real output's times its scale (Seitzer and others, arXiv 2203.09168).

            Unscaled, the outputs that are already fitted best would take all the capacity.
            """
            errors, logs, known, ends, surprise = parts(rows)
            with torch.no_grad():
                bounded = logs.clamp(*_LOG_SCALES)
                scales = bounded.exp()
                on_means = (errors / scales.maximum(floors)).clamp_(-limits, limits).mul_(known)
                on_logs = (1 - (errors / scales).square_().clamp_(max=limits)).mul_(scales).mul_(0.5)
                # Past its limits a scale has no gradient of its own, and would drift without end.
                on_logs.clamp_(min=-30).add_(logs - bounded, alpha=0.1).mul_(known)
            real = (errors * on_means).addcmul(logs, on_logs).sum() / rows.shape[1]
            return real + (tuned.ENDING_WEIGHT * ends + surprise).sum()

        def scores(rows: Tensor) -> Tensor:
            """The negative log-likelihood, with Student's tails for the states; then each change's mean error."""
            errors, logs, known, ends, surprise = parts(rows)
            logs, errors = logs.clamp(*_LOG_SCALES), errors * known
            states = ((logs + 4.5 * ((errors / logs.exp()).square() / 8).log1p()) * known)[..., :-2].sum(2).mean(1)
            rewards = (errors[..., -2:].square().sum(2).mean(1) + 1e-3).log()
            return torch.cat([(states + rewards + ends + surprise)[:, None], errors[..., :-2].abs().mean(1)], 1)

        penalties = sparsity / len(data) ** 0.5 * inputs[:: max(1, len(data) // 2**13)].std(0) if sparsity else None
        if penalties is not None:
            penalties[: self._sample.actions.width] = 0  # what an action does is the very thing that is asked
        objective = Objective(loss, scores, self._sample.weights, data.parts, signature_of(inputs, targets), penalties)
        self._assess(trainer.train("dynamics model", [self.network], objective, self.plan), inputs, targets)
        return self

    def _assess(self, history: Tensor, inputs: Tensor, targets: Tensor) -> None:
        """Tell noise from approximation error, keep errors to draw from, and look for a dependence on the step."""
        data, real, run = self._sample.data, self._real, self._sample.run
        shrinking, (noise, error) = history[len(history) // 3 - 1, 1:] / history[-1, 1:], tuned.NOISE_RATIOS
        noise_shares = ((error - shrinking.nan_to_num(error)) / (error - noise)).clamp(0, 1)
        usable = self._sample.weights * (data.continues | data.terminated).cpu()
        rows = draw(usable, min(len(data), _TESTED_STEPS), run.generator("errors"))
        tested = data.select(rows)
        assert isinstance(tested, Transitions)
        (means, logs, ending, logits), goes_on = self._outputs(tested), tested.continues
        wanted, known, ended, _ = targets[rows].split([real, real, 1, 1], 1)
        errors = (wanted - means) * known
        # Predicted scales count as far as they tell the errors' sizes. Noise in them would widen every draw.
        centered = (logs - (logs * known).sum(0) / known.sum(0)) * known
        sizes = (errors.abs() + 0.05 * logs.exp()).log()
        self._sway = ((centered * sizes).sum(0) / centered.square().sum(0)).nan_to_num(0.0).clamp(0, 1)
        scales = (self._sway * logs).exp()
        whole = errors / scales
        widths = (
            errors.square().sum(0) * known.sum(0) / (whole.square().sum(0) * (scales.square() * known).sum(0))
        ).sqrt()
        whole = whole * widths.nan_to_num(1.0).clamp(0.5, 1)
        # An entry in an exact bin has no error, and so takes that of an earlier row.
        places = torch.arange(len(rows), device=run.device)[:, None].expand(-1, real - 2)
        filled = whole[:, :-2].gather(0, (places * known[:, :-2].long()).cummax(0).values)
        self._errors = filled[goes_on][:_KEPT_ERRORS]
        reach = 8 * self._errors.square().mean(0).sqrt()
        self._errors = self._errors.clamp(-reach, reach)
        self._errors = self._errors - self._errors.mean(0)
        # The rewards' errors are not cut: a rare large loss is what a return's lower tail is made of.
        self._reward_errors = whole[goes_on][:_KEPT_ERRORS, -2], whole[tested.terminated][:_KEPT_ERRORS, -1]

        codes = torch.zeros_like(logits).scatter_(1, self._variables.classes(tested.successors), 1.0) * goes_on[:, None]
        missed = codes - self._variables.log_probabilities(logits).exp() * goes_on[:, None]
        outcomes, errors = (
            torch.cat([wanted, ended, codes], 1),
            torch.cat([errors, ended - ending.sigmoid(), missed], 1),
        )
        shares = (errors.square().mean(0) / outcomes.var(0)).nan_to_num(0.0, 0.0)
        self._noise = noise_shares * ((noise_shares == 1) | (shares[: real - 2] > _LEAST_UNEXPLAINED))
        drawn = errors[:, : real - 2].square().mean(0).sqrt() * self._noise * self._successors.deviations
        self.spreads = run.zeros(self._sample.entries).index_copy_(0, self._successors.real, drawn)
        self.random = bool(self._noise.any()) or len(self._variables) > 0
        # An output that is nearly predicted cannot depend much on the step, however its small errors are spread.
        self.drift = residual_drift(errors * (shares > _LEAST_UNEXPLAINED), inputs[rows], tested.steps)
        summary = torch.stack(
            [1 - self._noise.mean(), shares[: real - 2].median() if real > 2 else shares.new_ones(())]
        )
        self.approximation, self.unexplained = (run.total(summary.nan_to_num(0.0)) / run.group.size).tolist()

    @property
    def leaning(self) -> float:
        """The share of its errors in value that is taken to lean one way: more for a rough fit, and none for noise."""
        share, usual, most = tuned.LEANING
        return share * self.approximation**2 * min((self.unexplained / usual) ** 0.25, most)

    def step(self, pairs: Pairs, generator: torch.Generator, draws: int = 1) -> Forecast:
        (means, logs, ending, logits), count = self._outputs(pairs), len(pairs)
        logs = logs * self._sway
        numbers = uniform(generator, means.device, (draws + 1) // 2, count, 1 + self._variables.count)
        errors = self._errors[(numbers[..., 0] * len(self._errors)).long()] * (logs[:, :-2].exp() * self._noise)
        noise = self._reward_noise(numbers[0, :, 0], logs) if draws == 1 else None
        if draws > 1:
            errors, numbers = torch.cat([errors, -errors]), torch.cat([numbers, 1 - numbers])
        classes = self._variables.draw(logits, numbers[..., 1:]) if len(self._variables) else numbers[..., 1:]
        successors = self._successors.assemble(pairs, means[:, :-2] + errors, classes)
        return Forecast(self._mean_rewards(means), self._ending(ending), successors, noise)

    def mean_rewards(self, pairs: Pairs) -> Tensor:
        means, _, ending, _ = self._outputs(pairs)
        return Forecast(self._mean_rewards(means), self._ending(ending), means[:0]).reward

    def hidden(self, pairs: Pairs) -> Tensor:
        """The features that the network learned for these pairs."""
        return self.network.hidden(self._inputs(pairs))

    def _mean_rewards(self, means: Tensor) -> Tensor:
        return self._rewards.mean.addcmul(means[:, -2:], self._rewards.deviation).clamp_(*self._reward_limits)

    def _ending(self, logits: Tensor) -> Tensor:
        return logits[:, 0].sigmoid().double() * self._can_end

    def _reward_noise(self, numbers: Tensor, logs: Tensor) -> Tensor:
        """[B, 2], from the same logged step as the state's error."""
        errors = [
            (each - each.mean())[(numbers * len(each)).long()] if len(each) else numbers * 0
            for each in self._reward_errors
        ]
        return torch.stack(errors, 1) * logs[:, -2:].exp() * self._rewards.deviation

    def _outputs(self, pairs: Pairs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        means, logs, ending, logits = self._split(self.network(self._inputs(pairs), pairs.parts))
        if len(self._variables):
            folds = (pairs.parts % self.plan.folds).to(logits.device)
            logits = logits + self._moves.at(folds, self._variables.classes(pairs.states), self._choices(pairs))
        return means, logs.clamp(*_LOG_SCALES), ending, logits

    def _inputs(self, pairs: Pairs) -> Tensor:
        columns = [self._sample.actions(pairs.actions), self._sample.states(pairs.states)]
        if self._clock.shape[1]:
            columns.append(self._clock[pairs.steps.clamp(max=len(self._clock) - 1)])
        return torch.cat(columns, 1)

    def _choices(self, pairs: Pairs) -> Tensor:
        actions = self._sample.actions
        return actions.space.index(pairs.actions) if actions.listed else torch.zeros_like(pairs.steps)

    def _split(self, outputs: Tensor) -> tuple[Tensor, ...]:
        return outputs.split([self._real, self._real, 1, len(self._variables)], -1)


def _rows(table: Tensor, rows: Tensor) -> Tensor:
    return table.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def _reward_limits(rewards: Tensor) -> tuple[Tensor, Tensor]:
    """A mean reward may pass the logged range a little."""
    least, most = rewards.aminmax()
    return least - tuned.STATE_MARGIN * (most - least), most + tuned.STATE_MARGIN * (most - least)
