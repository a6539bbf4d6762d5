"""The target in imagined states: itself, or a learned copy where it can act only on logged rows."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from qmmr_torch.critics.protocol import offered
from qmmr_torch.encoding.columns import action_columns
from qmmr_torch.encoding.encoder import Standardizer, StateEncoder, clock, flatten
from qmmr_torch.levels.levels import Levels
from qmmr_torch.models.protocol import Unusable, uniform
from qmmr_torch.models.transitions import Pairs, Sample
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.training import Objective, Plan, Trainer, signature_of
from qmmr_torch.policies.target import ActionMix, Target
from qmmr_torch.tuned import learned as tuned

_BLOCK_ROWS = 2**12


class Itself:
    """Asks the target."""

    def __init__(self, target: Target, encoder: StateEncoder) -> None:
        self._target, self._encoder, self.step_dependent = copy.copy(target), encoder, target.step_dependent
        self._target.samples = 2

    def mix(self, states: Tensor, level: int, generator: torch.Generator) -> ActionMix:
        first = int(torch.randint(2**40, 2**41, (), generator=generator, device="cpu"))
        keys = torch.arange(first, first + len(states), device="cpu")
        return self._target.mix(self._encoder.observations(states), level, None, keys)

    def sample(self, states: Tensor, level: int, generator: torch.Generator) -> Tensor:
        return self._target.sample(self._encoder.observations(states), level, generator)

    def remembering(self, pairs: Pairs, level: int, successors: Tensor) -> Tensor:
        memory, observations = self._target.memory, self._encoder.observations
        if memory is None or not len(pairs):
            return successors
        actions = pairs.actions.long() if self._target.action_space.choices else pairs.actions.float()
        following = flatten(
            memory.after(observations(pairs.states), actions, memory.without(observations(successors[0])), level)
        )
        given = following.shape[1] - flatten(memory.without(observations(successors[0, :1]))).shape[1]
        return torch.cat([following[:, :given].expand(len(successors), -1, -1), successors[..., given:]], 2)


class Imitation:
    """A network trained on what the target does in the logged states. Real steps still use the target itself."""

    def __init__(self, run: Levels, sample: Sample, trainer: Trainer, effort: float) -> None:
        target, space, data = run.target, run.action_space, sample.data
        if space.choices is not None and not (target.exact and space.choices <= tuned.MOST_VALUES):
            raise Unusable("the target acts only on logged rows, and has too many actions to imitate")
        self._encoder, self._space, self._exact = sample.states, space, target.exact
        self._choices = space.enumerate(run.device)[None] if target.exact else None
        self._clock = clock(int(data.steps.max()) + 1, 0 if run.pooled else tuned.VALUE_CLOCK, run.device)
        self.step_dependent = self._clock.shape[1] > 0
        inputs, wanted = self._inputs(data.states, data.steps), sample.gathered(summarized(run, sample))
        if not target.exact:
            means, squares = wanted.chunk(2, 1)
            self._scale = Standardizer(means)
            self._scale.deviation = self._scale.deviation.maximum(1e-6 * self._scale.mean.abs() + 1e-30)
            wanted = torch.cat([means - self._scale.mean, (squares - means.square()).clamp(min=0).sqrt()], 1)
            wanted = wanted / self._scale.deviation.repeat(2)
        wanted = wanted.float()
        plan = replace(Plan(*tuned.IMITATION), updates=max(round(tuned.IMITATION[3] * effort), 12))
        self._network = Network(plan.sizes(inputs.shape[1], wanted.shape[1]), 1, run.generator("imitation"), run.device)

        def losses(rows: Tensor) -> Tensor:
            outputs = self._network.batched(inputs[rows])
            if self._exact:
                return -(outputs.log_softmax(2) * wanted[rows]).sum(2).mean(1)
            (means, spreads), (true, own) = outputs.chunk(2, 2), wanted[rows].chunk(2, 2)
            # What the state does not tell of the action is drawn, as the target's own noise is.
            return (
                ((means - true).square() + (spreads - own.hypot((means - true).detach() * 1.25)).square())
                .sum(2)
                .mean(1)
            )

        signature = signature_of(inputs, wanted)
        objective = Objective(
            lambda rows: losses(rows).sum(), lambda rows: losses(rows)[:, None], sample.weights, data.parts, signature
        )
        trainer.train("copy of the target", [self._network], objective, plan)

    def mix(self, states: Tensor, level: int, generator: torch.Generator) -> ActionMix:
        outputs = self._network(self._inputs(states, torch.full((len(states),), level, device=states.device)))
        if self._choices is not None:
            return ActionMix(self._choices, outputs.softmax(1), exact=True)
        means, spreads = outputs.chunk(2, 1)
        noise = (
            torch.randn(means.shape, generator=generator, dtype=torch.float32, device="cpu").to(means.device) * spreads
        )
        actions = self._scale.mean + self._scale.deviation * torch.stack([means + noise, means - noise], 1)
        return ActionMix(
            actions.view(len(states), 2, *self._space.shape), means.new_full((len(states), 2), 0.5), exact=False
        )

    def sample(self, states: Tensor, level: int, generator: torch.Generator) -> Tensor:
        mix = self.mix(states, level, generator)
        if not mix.exact:
            return mix.actions[:, 0]
        picks = (mix.probabilities.cumsum(1)[:, :-1] < uniform(generator, states.device, len(states), 1)).sum(1)
        return mix.actions[0][picks]

    def remembering(self, pairs: Pairs, level: int, successors: Tensor) -> Tensor:
        return successors

    def _inputs(self, states: Tensor, steps: Tensor) -> Tensor:
        return torch.cat([self._encoder(states), self._clock[steps.clamp(max=len(self._clock) - 1)]], 1)


def summarized(run: Levels, sample: Sample) -> Tensor:
    """What the target does at this process's part of a sample: its probabilities, or its actions' means and squares."""
    target, rows, steps = run.target, sample.rows, sample.steps
    order = steps.argsort(stable=True) if target.step_dependent else torch.arange(len(rows), device="cpu")
    groups = order.split(steps.bincount().tolist()) if target.step_dependent and len(rows) else [order]
    found = []
    for step, group in enumerate(groups):
        for block in group.split(_BLOCK_ROWS):
            observations = run.episodes.observations_at(rows[block], run.device)
            mix = target.mix(observations, step, rows[block], run.streams.places(sample.owners[block], steps[block]))
            if mix.exact:
                found.append(mix.probabilities.double())
                continue
            actions, shares = offered(mix)
            columns = action_columns(actions, run.action_space, run.wide).double()
            found.append((torch.cat([columns, columns.square()], 2) * shares[..., None]).sum(1))
    return torch.cat(found)[order.argsort()]
