"""A critic by regression on real steps: the mean reward of a pair, or what a model's mean misses of it.

Three learners run in turn, each on what the earlier ones leave unexplained on rows that they were not fitted to. One
that explains nothing more is dropped. The first also tells the others which columns matter.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, chain, pairwise

import torch
from torch import Tensor

from qmmr_torch.critics.additive import Additive, Columns
from qmmr_torch.critics.pair_network import PairNetwork
from qmmr_torch.critics.protocol import Values, offered_at
from qmmr_torch.critics.trees import Trees
from qmmr_torch.encoding.encoder import flatten
from qmmr_torch.levels.levels import Level
from qmmr_torch.models.transitions import Pairs, Sample
from qmmr_torch.networks.folds import parts_of
from qmmr_torch.networks.training import Objective, Plan, Trainer, signature_of
from qmmr_torch.tuned import learned as tuned

STAGES = ("additive", "trees", "network")
_MOST_BY_ACTION, _BLOCK_PAIRS = 8, 2**15

_Stage = Callable[[Tensor, Pairs], Tensor]  # from the encoded actions and states of pairs


class Regression:
    """Of `targets` [N] on the sample's pairs, at the steps where rewards vary.

    Attributes:
        kept: the names of the learners that explained something.
        error: the root mean square of what they leave.
    """

    def __init__(self, sample: Sample, targets: Tensor, trainer: Trainer, effort: float, folds: int) -> None:
        self._sample, self._trainer, self._effort, self._folds, data = sample, trainer, effort, folds, sample.data
        steps = data.steps * (not sample.run.pooled)
        ends = (
            data.rewards.new_zeros(int(steps.max()) + 1).scatter_reduce(
                0, steps, data.rewards, kind, include_self=False
            )
            for kind in ("amin", "amax")
        )
        self._varies = torch.ne(*ends) | (int(steps.max()) == 0)
        rows = self._varies[steps].nonzero()[:, 0].cpu()
        rows = rows[
            torch.randperm(len(rows), generator=sample.run.generator("regression"), device="cpu")[
                : tuned.REGRESSED_STEPS
            ]
        ]
        self._pairs, self._weights, self._left = data.select(rows), sample.weights[rows], targets[rows]
        self._shares = (self._weights / self._weights.sum()).to(targets.device)
        self._mean = self._shares @ self._left
        self._left = self._left - self._mean
        self._stages: list[tuple[_Stage, Tensor]] = []
        self.kept: list[str] = []
        self._first: tuple[Additive, float] | None = None  # with the unit of its targets

    @property
    def error(self) -> float:
        return float((self._shares @ self._left.square()).sqrt())

    @property
    def complexity(self) -> float:
        """The additive fit's degrees of freedom for each step that it learned from."""
        return self._first[0].freedom / len(self._pairs) if self._first else 0.0

    def fit(self, stages: tuple[str, ...], thorough: bool) -> "Regression":
        """Unless `thorough`, the first learner that explains little is the last to be tried."""
        run = self._sample.run
        if len(self._pairs) < tuned.LEAST_REGRESSED or len(self._pairs.parts.unique()) < 8:
            return self
        inputs = self._inputs(self._pairs)
        queue = list(stages)
        while queue:
            name = queue.pop(0)
            if not (unit := self.error) > 1e-9 * abs(float(self._mean)):
                break
            stage = getattr(self, f"_{name}")(inputs, (self._left / unit).float())
            found = stage(inputs, self._pairs).double().nan_to_num(0.0)
            products = self._shares * found * self._left
            evidence = float(run.total((products.sum() / products.norm()).nan_to_num(0.0))) / run.group.size
            if evidence > tuned.STAGE_EVIDENCE:
                size = (products.sum() / (self._shares @ found.square())).clamp(max=1.5 * unit)
                self._left, self.kept = self._left - size * found, [*self.kept, name]
                self._stages.append((stage, size))
                # Trees leave steps in what is smooth.
                queue = ["additive", *queue] if name == "trees" and "additive" in stages else queue
            if not thorough and self.error**2 > (1 - tuned.STAGE_GAIN) * unit**2:
                break
        return self

    def __call__(self, pairs: Pairs) -> Tensor:
        """[B, 1 + learners]: the mean, and what each learner adds."""
        found = []
        for first in range(0, max(len(pairs), 1), _BLOCK_PAIRS):
            block = pairs.select(slice(first, first + _BLOCK_PAIRS))
            inputs = self._inputs(block)
            found.append(
                torch.stack(
                    [
                        self._mean.expand(len(block)),
                        *(size * stage(inputs, block).double() for stage, size in self._stages),
                    ],
                    1,
                )
            )
        return torch.cat(found) * self._varies[pairs.steps.clamp(max=len(self._varies) - 1), None]

    def at(self, level: Level) -> Values:
        (actions, shares), count = offered_at(level), len(level.actions)
        logged = (torch.arange(len(shares), device=level.device) < count).to(shares)
        rows, choices = torch.cat([logged[:, None], shares], 1).T.nonzero().T.flip(0)
        steps, parts = torch.full_like(rows, level.step), parts_of(level.run, level.owners)[rows.cpu()]
        values = self(Pairs(flatten(level.observations)[rows], actions[rows, choices], steps, parts))
        parts = values[count:] * shares[rows[count:], choices[count:] - 1, None]
        return Values(
            values[:count],
            values.new_zeros(len(shares), values.shape[1]).index_put_((rows[count:],), parts, accumulate=True),
        )

    def _inputs(self, pairs: Pairs) -> Tensor:
        return torch.cat([self._sample.actions(pairs.actions), self._sample.states(pairs.states)], 1)

    def _additive(self, inputs: Tensor, targets: Tensor) -> _Stage:
        actions, states = self._sample.actions, self._sample.states
        ends = accumulate(states.groups, initial=actions.width + len(states.bins))
        codes, few = [range(*each) for each in pairwise(ends)], actions.width <= _MOST_BY_ACTION
        # Of two actions, one column tells all.
        telling = list(range(actions.one_hot and actions.width == 2, actions.width)) if few else []
        codes += [range(actions.width)] if actions.one_hot and not few else []
        columns = Columns(
            list(range(actions.width * actions.one_hot, actions.width + len(states.bins))), codes, telling
        )
        parts = self._pairs.parts.to(inputs.device)
        additive = Additive(inputs, columns, targets, self._weights.to(inputs.device), parts)
        self._first = self._first or (additive, self.error)
        return lambda inputs, pairs: additive(inputs, pairs.parts)

    def _network(self, inputs: Tensor, targets: Tensor) -> _Stage:
        run, actions = self._sample.run, self._sample.actions
        updates = min(max(len(inputs) ** 0.5 * tuned.REWARD_UPDATES, 120), 600) * self._effort
        plan = replace(Plan(*tuned.REWARD_NETWORK), updates=max(round(updates), 12), folds=self._folds)
        network = PairNetwork(self._sample.states.width, actions, plan, run.generator("reward network"), run.device)
        table = network.table(inputs[:, actions.width :], self._pairs.actions)

        def losses(rows: Tensor) -> Tensor:
            return (network.on_rows(*table, rows) - targets[rows]).square().mean(1, keepdim=True) / 2

        sparsity, signature = (
            tuned.REWARD_SPARSITY / len(inputs) ** 0.5 * table[0].std(0),
            signature_of(inputs, targets),
        )
        first = actions.width * bool(actions.listed)
        places = [*range(actions.width, inputs.shape[1]), *range(first, actions.width)]
        sparsity[[place for place, column in enumerate(places) if self._first and column in self._first[0].used]] *= 0.2
        objective = Objective(
            lambda rows: losses(rows).sum(), losses, self._weights, self._pairs.parts, signature, sparsity
        )
        self._trainer.train("reward network", [network.network], objective, plan)
        return lambda inputs, pairs: network(inputs[:, actions.width :], pairs.actions[:, None], pairs.parts)[:, 0]

    def _trees(self, inputs: Tensor, targets: Tensor) -> _Stage:
        """In place of the additive fit, but for its long codes: trees find interactions by their main effects."""
        actions, states, first = self._sample.actions, self._sample.states, self._first
        columns, factor = list(range(actions.width + len(states.bins))), 0.0
        if first:
            starts = accumulate(states.groups, initial=len(columns))
            short = [
                range(start, start + size)
                for start, size in zip(starts, states.groups, strict=False)
                if size <= tuned.FEW_VALUES
            ]
            columns = [each for each in chain(columns, *short) if each < actions.width or each in first[0].used]
            factor = first[1] / self.error

        def smooth(inputs: Tensor, pairs: Pairs) -> Tensor:
            return first[0](inputs, pairs.parts, long_codes=False) * factor if first else inputs.new_zeros(len(inputs))

        trees, rival = Trees(self._folds), smooth(inputs, self._pairs)
        if not trees.fit(inputs[:, columns], targets + rival, self._weights, self._pairs.parts, rival):
            return lambda inputs, pairs: inputs.new_zeros(len(inputs))
        return lambda inputs, pairs: trees(inputs[:, columns], pairs.parts) - smooth(inputs, pairs)
