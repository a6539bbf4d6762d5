"""Choose a model that can serve the logs, learn it once, and apply each target's critic to every logged step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial

import torch
from torch import Tensor

from qmmr_torch.critics.columns import ActionColumns, StateColumns
from qmmr_torch.critics.counts import CountCritic, Counts
from qmmr_torch.critics.dynamics import Dynamics
from qmmr_torch.critics.network import Progress
from qmmr_torch.critics.neural import NeuralCritic
from qmmr_torch.critics.protocol import Critic, Outside, Simulation, Unusable
from qmmr_torch.critics.sampler import Sampler
from qmmr_torch.critics.transitions import Steps, Transitions, flatten
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Levels
from qmmr_torch.policies.target import Target
from qmmr_torch.tuned import learned as tuned

NETWORK, TIMED_NETWORK, COUNTS = "network", "network that sees the step", "counts"


@dataclass(frozen=True)
class Learned:
    """One target's critic at this process's episodes. Tables are [steps, episodes], and 0 past an episode's end.

    Attributes:
        model: which kind served.
        starts: [episodes], V at the first state.
        action_values: Q at each logged pair.
        futures: V at the next state.
        residuals: r + γV(s′) − Q, the model's error on each real step, in units of value.
        pooled: weights that match the target's imagined pairs over all levels, with the discount and the sample weight.
        levels: the level at which each step counts.
        optimism: the factor by which residuals on new steps would be larger.
        typical_error: the residuals' root mean square on new steps.
        mean_error: their mean size, if the model only approximates the logged steps; 0 for counts.
        drift: [steps], where the dynamics seem to depend on time though the model may not see it.
        sampler: draws steps and whole returns from the model.
        responds: whether plain weights take a step toward the pooled ones.
    """

    model: str
    simulation: Simulation
    starts: Tensor
    action_values: Tensor
    futures: Tensor
    residuals: Tensor
    pooled: Tensor
    levels: Tensor
    optimism: Tensor
    typical_error: Tensor
    mean_error: Tensor
    drift: Tensor | None
    sampler: Sampler
    responds: bool = True

    @property
    def depth(self) -> int:
        return len(self.simulation.gaps)

    def step_size(self, run: Levels, plain: Tensor, steps: int | slice) -> Tensor:
        """How far `plain` [..., episodes], with their discount, should move toward the pooled weights of `steps`.

        Both match the target, so each counts inversely to its variance.
        """
        own, other = run.total(torch.stack([plain, self.pooled[steps]]).square().sum(-1, keepdim=True))
        return (own / (own + other)).nan_to_num(0.0) * self.responds

    def model_value(self, run: Levels) -> Tensor:
        """What the model alone says that the target earns."""
        return run.total(run.start_weights()[:, 0] @ self.starts) / run.count + self.simulation.gaps.sum()


# A policy's critic; or why it has none, as the end of a sentence; or None if none was asked for.
Outcome = Learned | str | None


class Learner:
    """Holds what all targets share. With `pooled`, no model sees the step. `features` describe the actions.

    Every process learns the same networks from the same sample, so training needs no traffic.
    """

    def __init__(self, run: Levels, pooled: bool, features: Tensor | None, progress: Progress) -> None:
        self._run, self._steps, self._features, self._progress = run, Steps(run, pooled), features, progress
        self._like = run.episodes.observations_at(torch.zeros(1, dtype=torch.int64, device="cpu"), "cpu")

    def learn(self, target: Target, progress: Progress) -> Learned:
        """Raises `Unusable`, in every process if in any."""
        self._check_form(target)
        data, probe, reason = self._data, self._probe, ""
        try:
            name, critic = self._critic(target, progress)
            action_values, futures, ratios = critic.judge(probe)
            residuals = probe.rewards + self._run.discount * futures - action_values
            noise = _rough_error(critic, data, residuals * ratios * probe.weights, len(data) / len(probe))
            simulation = critic.simulate(noise) if math.isfinite(noise) else None
            if simulation is None or not bool(simulation.gaps.sum().isfinite()):
                raise Unusable("its training overflowed")
        except InputError as error:
            reason = f"the target fails outside the logged steps ({str(error).splitlines()[0].rstrip('.')})"
        except Unusable as error:
            reason = str(error)
        if self._run.group.count(bool(reason)):
            raise Unusable(reason or "another process could not use one")
        optimism = critic.optimism(residuals, probe)
        typical = ((residuals * probe.emphasis).square().sum() / probe.emphasis.square().sum()).sqrt() * optimism
        mean = (residuals.abs() @ probe.emphasis / probe.emphasis.sum()) * optimism * (name != COUNTS)
        drift = self._dynamics[2] if name == NETWORK else None
        model = self._counts if name == COUNTS else self._dynamics[1]
        sampler = Sampler(model, critic, target, self._steps, data, self._like)
        shared = self._agreed(optimism), self._agreed(typical), self._agreed(mean), drift, sampler
        return Learned(name, self._agreed_simulation(simulation), *self._tables(critic), *shared)  # type: ignore

    def _check_form(self, target: Target) -> None:
        run, steps = self._run, self._steps
        reasons = {
            "one step has no dynamics to learn": min(steps.depth, steps.longest) < 2,
            "the target is known only at the logged rows": target.per_row,
            "it cannot imagine images": any(space.image for space in leaves(run.episodes.observation_space)),
            "the observations are empty": not steps.entries,
            f"the observations have over {tuned.MOST_ENTRIES} entries": steps.entries > tuned.MOST_ENTRIES,
            f"it cannot look over {tuned.MOST_LEVELS:,} steps ahead": steps.depth > tuned.MOST_LEVELS,
            "the logs are too small to test one": run.count < tuned.LEAST_EPISODES or steps.count < tuned.LEAST_STEPS,
        }
        for reason, holds in reasons.items():
            if holds:
                raise Unusable(reason)

    def _critic(self, target: Target, progress: Progress) -> tuple[str, Critic]:
        data, steps, space = self._data, self._steps, self._run.action_space
        if (distinct := Counts.repeat(data)) and target.exact:
            if target.action_space == space and Counts.fits(distinct, space, steps.depth):
                counts = CountCritic(self._counts, steps, target)
                if counts.unseen_share < tuned.MOST_UNSEEN:
                    if steps.pooled:
                        raise Unusable("the states repeat, and the class counts the pooled steps by itself")
                    if counts.timed:
                        raise Unusable("the states repeat, but what follows them seems to depend on the step")
                    return COUNTS, counts
            if not bool((data.states.nan_to_num(0.0) % 1 == 0).all()):
                raise Unusable(
                    "the states repeat, too rarely to count, and a network would imagine ones that do not exist"
                )
        for each in leaves(self._run.episodes.observation_space):
            if not each.inferred and max(each.counts, default=0) > tuned.DISCRETE_VALUES:
                raise Unusable("a category has too many values to predict, and the logs are too few to count them")
        if not all(bool((data.continues & side).any()) for side in (data.held_out, ~data.held_out)):
            raise Unusable("too few episodes or clusters go on to test one")
        name, model, _ = self._dynamics
        if not model.gain > tuned.LEAST_GAIN:
            raise Unusable("it did not predict held-out steps")
        return name, NeuralCritic(model, data, steps, target, progress)

    @cached_property
    def _data(self) -> Transitions:
        return self._steps.sample()

    @cached_property
    def _probe(self) -> Transitions:
        """Steps that show the size of a critic's errors: the held-out ones, and a few times as many others."""
        data = self._data
        rows = (data.held_out | (data.keys < 2 * tuned.HELD_OUT_SHARE)).nonzero()[:, 0]
        return Transitions(*(getattr(data, each.name)[rows] for each in fields(data)))

    @cached_property
    def _counts(self) -> Counts:
        return Counts(self._data, self._run.action_space, self._like)

    @cached_property
    def _dynamics(self) -> tuple[str, Dynamics, Tensor | None]:
        """A model without the step carries over between levels, so the step joins only if the errors call for it."""
        run, data = self._run, self._data
        columns = StateColumns(data, run.episodes.observation_space, self._like)
        fit: Callable[..., Dynamics] = partial(
            Dynamics, data, columns, ActionColumns(data, run.action_space, self._features)
        )
        model = fit(False, run.generator("dynamics"), self._progress)
        share = float(model.drift.sum())
        if self._steps.pooled:
            return NETWORK, model, (model.drift > 0.25 * model.drift.max()).cpu() if share > tuned.DRIFT_SHARE else None
        if share > tuned.TIMED_SHARE:
            return TIMED_NETWORK, fit(True, run.generator("dynamics"), self._progress), None
        return NETWORK, model, None

    def _tables(self, critic: Critic) -> tuple[Tensor, ...]:
        run, logs = self._run, self._run.episodes
        tables = run.zeros(4, self._steps.rows, len(logs))
        levels = torch.zeros_like(tables[0], dtype=torch.int32)
        for owners, steps, rows in self._steps.blocks():
            action_values, futures, ratios = critic.judge(rows)
            residuals = rows.rewards + run.discount * futures - action_values
            tables[:, steps, owners] = torch.stack(
                [action_values, futures, residuals, ratios * rows.weights * run.count]
            )
            levels[steps, owners] = rows.levels.int()
        firsts = flatten(logs.observations_at(logs.offsets, run.device))
        return critic.values(firsts, torch.zeros_like(levels[0]).long()), *tables, levels

    def _agreed(self, value: Tensor) -> Tensor:
        """Processes on different hardware learn slightly different networks, yet must decide alike."""
        return self._run.total(value) / self._run.group.size

    def _agreed_simulation(self, simulation: Simulation) -> Simulation:
        outside = Outside(*(self._agreed(getattr(simulation.outside, each.name)) for each in fields(Outside)))
        gaps, survival, deviation = map(self._agreed, (simulation.gaps, simulation.survival, simulation.deviation))
        return Simulation(gaps, survival, deviation, outside)


def _rough_error(critic: Critic, data: Transitions, terms: Tensor, stride: float) -> float:
    """The standard error that the logs leave, if their steps were independent. `terms` are one step's in `stride`."""
    first = data.steps == 0
    starts = critic.values(data.states[first], data.steps[first])
    return float((starts.var() / len(starts) + terms.square().sum() * stride).sqrt())
