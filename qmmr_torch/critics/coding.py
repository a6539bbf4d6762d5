"""States that are too large for the critics become a learned code, and the target is then asked by logged row.

The code is trained to tell what the critics need: the rewards to come, and what both policies do now and next.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from qmmr_torch.critics.actors import summarized
from qmmr_torch.data.episodes import Episodes, move
from qmmr_torch.data.spaces import Observations, Space, leaves, map_leaves
from qmmr_torch.encoding.coder import Coder
from qmmr_torch.encoding.columns import action_columns, frozen_body
from qmmr_torch.encoding.encoder import Numbers, Standardizer
from qmmr_torch.levels.augmenting import separate
from qmmr_torch.levels.levels import Levels
from qmmr_torch.models.transitions import Sample
from qmmr_torch.networks.folds import parts_of
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.training import Objective, Plan, Trainer, signature_of
from qmmr_torch.policies.target import Target
from qmmr_torch.tuned import learned as tuned

_MOST_BYTES, _BLOCK_ROWS, _SMALL, _MOST_LABELS = 2**28, 512, 32, 16


def needs_a_code(run: Levels, body: nn.Module | None) -> bool:
    return body is not None or any(_large(run))


def coded(run: Levels, body: nn.Module | None, trainer: Trainer, effort: float) -> Levels:
    """The same levels with small states. A user's `body` gives its features, which may be coded in turn."""
    if body is not None:
        call = frozen_body(body, run)
        features = _for_all_states(run, lambda seen, parts: call(separate(seen)[0]).flatten(1).float())
        logged = len(leaves(separate(run.episodes.observation_space)[0]))
        count = len(leaves(run.episodes.observation_space))
        run = _with_states(run, features, [place < count - logged for place in range(count)])
    large = _large(run)
    if not any(large) or run.count < tuned.LEAST_EPISODES:
        return run
    coder = _trained(run, large, trainer, effort)
    codes = _for_all_states(run, lambda seen, parts: coder.apart(_chosen(leaves(seen), large), parts))
    return _with_states(run, codes, [not each for each in large])


def _large(run: Levels) -> list[bool]:
    """For each array of a state."""
    spaces = leaves(run.episodes.observation_space)
    most = tuned.MOST_ENTRIES if run.horizon > 1 else tuned.MOST_REGRESSED_ENTRIES
    wide = sum(space.size for space in spaces if not space.image) > most
    small = _SMALL if sum(space.size for space in spaces if space.size <= _SMALL) <= most // 2 else 0
    return [space.image or (wide and space.size > small) for space in spaces]


def _chosen(arrays: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [array for array, flag in zip(arrays, flags, strict=True) if flag]


def _trained(run: Levels, large: list[bool], trainer: Trainer, effort: float) -> Coder:
    logs, device, generator = run.episodes, run.device, run.generator("code")
    most = min(_MOST_BYTES // sum(leaf[0].nbytes for leaf in leaves(logs.observations)), tuned.MODEL_STEPS)
    sample = Sample(
        run, int(run.group.gather(logs.lengths.max()).max()) if run.pooled else run.horizon, None, most, whole=True
    )
    rows, parts = sample.rows, sample.gathered(parts_of(run, sample.owners))
    arrays = [sample.gathered(leaf if len(rows) == len(leaf) else leaf[rows]) for leaf in leaves(logs.observations)]
    arrays = [move(array[:, None] if array.ndim == 1 else array, device) for array in arrays]
    rest = torch.cat(
        [
            run.zeros(len(parts), 0),
            *(each.flatten(1).double() for each in _chosen(arrays, [not each for each in large])),
        ],
        1,
    )
    arrays, actions, now, later = _chosen(arrays, large), *_labels(run, sample)
    context = Numbers(rest)(rest) if rest.shape[1] else rest.float()

    plan = Plan(*tuned.CODE_NETWORK, folds=tuned.CODE_FOLDS)
    plan, stride = replace(plan, updates=max(round(plan.updates * effort), 12)), 1 + len(parts) // 2048
    coder = Coder(_chosen(leaves(logs.observation_space), large), [each[::stride] for each in arrays], plan, generator)
    width = tuned.CODE_SIZE + context.shape[1]
    heads = [
        Network(plan.sizes(size, labels.shape[1]), plan.folds, generator, device)
        for size, labels in ((width, now), (width + actions.shape[1], later))
    ]

    def losses(rows: Tensor) -> Tensor:
        codes = torch.stack([coder([array[own] for array in arrays], copy) for copy, own in enumerate(rows)])
        states = torch.cat([codes, context[rows]], 2)
        outputs = heads[0].tied(states), heads[1].tied(torch.cat([states, actions[rows]], 2))
        errors = torch.cat([outputs[0] - now[rows], outputs[1] - later[rows]], 2).nan_to_num(0.0)
        # In logarithms, each label counts by the share of its error that can still be removed.
        return (errors.square().mean((0, 1)) + 0.02).log().sum().expand(len(rows), 1)

    sparsity, signature = coder.numbers / len(parts) ** 0.5, signature_of(*arrays, now, later)
    objective = Objective(lambda rows: losses(rows).sum(), losses, sample.weights, parts, signature, sparsity)
    trainer.train("encoder", [*heads, *coder.networks], objective, plan)
    return coder


def _labels(run: Levels, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    """The sample's actions, what its states should tell, and what they should tell with those; NaN if unknown."""
    logs, rows, generator = run.episodes, sample.rows, run.generator("labels")

    def standardized(columns: Tensor) -> Tensor:
        columns = sample.gathered(columns.double()).to(run.device)
        if columns.shape[1] > _MOST_LABELS:
            columns = columns @ torch.randn(
                columns.shape[1], _MOST_LABELS, generator=generator, dtype=torch.float64, device="cpu"
            ).to(run.device)
        return Standardizer(columns)(columns).clamp(-8, 8)

    summary = summarized(run, sample)
    target = standardized(summary if run.target.exact else summary.chunk(2, 1)[0])
    actions, rewards = (
        standardized(action_columns(logs.actions[rows], run.action_space, run.wide)),
        standardized(logs.rewards[rows, None]),
    )
    sums = pad(logs.rewards.double().cumsum(0), (1, 0))
    returns = standardized((sums[(logs.offsets + logs.lengths)[sample.owners]] - sums[rows])[:, None])
    last = sample.gathered(sample.steps).diff(append=rows.new_zeros(1)).to(run.device)[:, None] != 1
    following = torch.cat([target, rewards], 1).roll(-1, 0).masked_fill(last, torch.nan)
    return actions, torch.cat([target, actions], 1), torch.cat([rewards, returns, following], 1)


def _for_all_states(run: Levels, function: Any) -> Tensor:
    """[steps + episodes, ...] on the CPU: `function(observations, parts)` at the logged states, and the final ones."""
    logs, found = run.episodes, []
    episodes = torch.arange(len(logs), device="cpu")
    for states, owners in (
        (logs.observations, episodes.repeat_interleave(logs.lengths)),
        (logs.final_observations, episodes),
    ):
        for first in range(0, len(owners) if states is not None else 0, _BLOCK_ROWS):
            block = slice(first, first + _BLOCK_ROWS)
            seen = map_leaves(lambda leaf: move(leaf[block], run.device), states)  # noqa: B023
            found.append(function(seen, parts_of(run, owners[block])).cpu())
    return torch.cat(found)


def _with_states(run: Levels, codes: Tensor, kept: list[bool]) -> Levels:
    logs = run.episodes

    def states(own: Any, tree: Any) -> Any:
        return {"code": own, "rest": tuple(_chosen(leaves(tree), kept))}

    episodes = replace(
        logs,
        observations=states(codes[: logs.steps], logs.observations),
        final_observations=None
        if logs.final_observations is None
        else states(codes[logs.steps :], logs.final_observations),
        observation_space=states(Space(codes.shape[1:]), logs.observation_space),
        reading=replace(
            logs.reading, columns=tuple(each for each in logs.reading.columns if each.role != "observation")
        ),
    )
    return replace(run, episodes=episodes, target=_ByRow(run.target, logs), shared={}, _kept={})


class _ByRow(Target):
    """The target on the `logs`' own observations, whatever stands for them."""

    def __init__(self, target: Target, logs: Episodes) -> None:
        vars(self).update(vars(target))
        policy = self._policy

        def act(codes: Observations, step: int, rows: Tensor | None) -> Any:
            assert rows is not None
            seen, finals = (
                logs.observations_at(rows[rows < logs.steps], self.device),
                rows[rows >= logs.steps] - logs.steps,
            )
            if len(finals):  # these always come last
                seen = map_leaves(
                    lambda own, last: torch.cat([own, last[finals].to(own)]), seen, logs.final_observations
                )
            return policy.act(seen, step, rows if policy.per_row else None)

        self._policy, self.per_row, self.memory = replace(policy, act=act, per_row=True), True, None
