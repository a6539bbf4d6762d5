"""A critic made of networks: the dynamics model, and the target's value network in it."""

import math

import torch
from torch import Tensor

from qmmr_torch.critics.dynamics import Dynamics
from qmmr_torch.critics.network import Progress
from qmmr_torch.critics.protocol import Outside, Simulation
from qmmr_torch.critics.response import Response
from qmmr_torch.critics.rollouts import Rollouts, imagine
from qmmr_torch.critics.simulation import bellman_gaps
from qmmr_torch.critics.transitions import Steps, Transitions
from qmmr_torch.critics.value import ValueNetwork
from qmmr_torch.policies.target import Target
from qmmr_torch.tuned import learned as tuned

_MOST_PAIRS = 50_000  # imagined ones, whose mean the pooled weights match
_DRAWS = 4099
_RANGE_SLACK = 0.05  # of an entry's logged range, which a few more episodes would have passed too


class NeuralCritic:
    """Trained on construction. It raises `InputError` if the target fails in an imagined state."""

    def __init__(self, model: Dynamics, data: Transitions, steps: Steps, target: Target, progress: Progress) -> None:
        self._model, self._data, self._steps, self._target = model, data, steps, target
        generator, self._vectors = steps.run.generator("value network"), model.states.vectors(data.states)
        count = min(max(tuned.ROLLOUT_STEPS // steps.depth, tuned.ROLLOUT_RANGE[0]), tuned.ROLLOUT_RANGE[1])
        later = data.draw(data.levels > 0, count, generator)
        levels, order = data.levels[later].sort(stable=True)
        joining = self._vectors[later[order]].split(levels.cpu().bincount(minlength=steps.depth).tolist())
        rollouts = imagine(model, target, [self._starts(count, generator), *joining[1:]], generator)
        least, most = tuned.VALUE_UPDATE_RANGE
        updates = round(min(max(tuned.VALUE_UPDATES * math.sqrt(len(data) * steps.entries), least), most))
        self._value = ValueNetwork(model, rollouts, steps.run.discount, updates, generator, progress)
        self._draws = model.uniform(_DRAWS, generator)
        self._respond(rollouts)

    def values(self, states: Tensor, levels: Tensor) -> Tensor:
        return self._value.values(self._model.states.vectors(states), levels)

    def judge(self, rows: Transitions) -> tuple[Tensor, Tensor, Tensor]:
        model, vectors = self._model, self._model.states.vectors(rows.states)
        forecast = model.forecast(vectors, rows.actions, rows.steps)
        mean = self._value.outlook(forecast, self._draws[(rows.keys * _DRAWS).long()], rows.levels + 1)[2]
        futures = self.values(rows.successors, rows.levels + 1).where(rows.continues, mean) * ~rows.terminated
        features = torch.cat([forecast.hidden, self._value.hidden(vectors, rows.levels)], 1)
        action_values = forecast.reward + self._value.discount * (1 - forecast.ending) * mean
        return action_values, futures, self._response(features) * rows.emphasis * self._scale

    def simulate(self, noise: float) -> Simulation:
        generator, count = self._steps.run.generator("simulation"), tuned.FIRST_ROLLOUTS
        gaps, sums, alive = bellman_gaps(self._value, self._target, self._starts(count, generator), generator)
        needed = float(sums.var()) / max(tuned.ROLLOUT_PRECISION * noise, 1e-100) ** 2
        more = int(min(needed, tuned.MOST_ROLLOUT_STEPS * count / float(alive.sum()))) - count
        if more > count // 2:
            again = bellman_gaps(self._value, self._target, self._starts(more, generator), generator)
            gaps, sums, alive = gaps + again[0], torch.cat([sums, again[1]]), alive + again[2]
        return Simulation(gaps / len(sums), alive / len(sums), sums.std() / len(sums) ** 0.5, self._outside)

    def optimism(self, residuals: Tensor, rows: Transitions) -> Tensor:
        new, seen = (residuals[each].square().mean() for each in (rows.held_out, ~rows.held_out))
        return (new / seen).nan_to_num(1.0).clamp(1, 9).sqrt()

    def _starts(self, count: int, generator: torch.Generator) -> Tensor:
        return self._vectors[self._data.draw(self._data.steps == 0, count, generator)]

    def _features(self, vectors: Tensor, actions: Tensor, steps: Tensor, levels: Tensor) -> Tensor:
        hidden = self._model.hidden(vectors, actions, steps), self._value.hidden(vectors, levels)
        return torch.cat(hidden, 1)

    def _respond(self, rollouts: Rollouts) -> None:
        """Fit the pooled weights to the rollouts from the starts, and note where those leave the logs."""
        data, states = self._data, self._model.states
        rows = (rollouts.owners < rollouts.starts).nonzero()[:, 0]
        stride = -(-len(rows) // _MOST_PAIRS)
        rows = rows[(rollouts.owners[rows] + rollouts.steps[rows]) % stride == 0]
        vectors, levels = rollouts.vectors[rows], rollouts.steps[rows]
        imagined = self._features(vectors, rollouts.actions[rows], levels, levels)
        visits, shares = self._steps.discounts[levels], data.weights * data.emphasis
        logged = self._features(self._vectors, data.actions, data.steps, data.levels)
        self._response = Response(logged, shares / shares.sum(), imagined.T @ (visits / visits.sum()).float())
        self._scale = visits.sum() * stride / (rollouts.starts * shares.sum())

        slack = _RANGE_SLACK * (states.high - states.low)
        beyond, unfamiliar = (
            (vectors < states.low - slack) | (vectors > states.high + slack),
            self._response.unfamiliar(imagined),
        )
        flags = torch.stack([unfamiliar, beyond.any(1)], 1).double() * (stride / rollouts.starts)
        curves = flags.new_zeros(self._steps.depth, 2).index_put_((levels,), flags, accumulate=True)
        # Where no entry leaves its range, the unfamiliar states are named by the entries that are most unusual in them.
        entries = (beyond + 0.01 * unfamiliar[:, None] * (states.standardize(vectors) / 4).square()).double().T @ visits
        self._outside = Outside(curves[:, 0], curves[:, 1], entries[: self._steps.entries])
