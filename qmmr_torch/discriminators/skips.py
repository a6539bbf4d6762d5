"""Features that bypass the hidden layer: linear terms, agreement with the policies, and indicators of categories."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.encoding import TABLE, action_columns, listed_states, state_numbers
from qmmr_torch.discriminators.features import Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Skip:
    """One kind of feature: `logged(rows)` is [rows, width], and `expected(rows, policy)` is its mean under a policy."""

    kind: str
    width: int
    logged: Callable[[Rows], Tensor]
    expected: Callable[[Rows, int], Tensor]


def skips(level: Level, inputs: Inputs, states: Tensor, most_cells: int) -> list[Skip]:
    """`states` are the inputs' states, times their scales."""
    continuous = level.run.action_space.choices is None

    def mean(rows: Rows, policy: int, codes: Callable[[Tensor], Tensor] = lambda codes: codes) -> Tensor:
        probabilities, offered = level.mixes[policy].probabilities[rows].float(), inputs.offered[policy]
        if level.mixes[policy].exact:
            return probabilities @ codes(offered[0])
        return (codes(offered[rows]) * probabilities[..., None]).sum(1)

    def powers(codes: Tensor) -> Tensor:
        return torch.cat([codes, codes.square() / 2], -1) if continuous else codes

    def closeness(codes: Tensor) -> Tensor:
        """Peaks at the target's action. Q often has one there, which smooth units would round off."""
        distance = codes[..., inputs.plain_width :].square().mean(-1, keepdim=True).sqrt()
        return torch.cat([(-distance / reach).exp() * reach for reach in tuned.PEAK_WIDTHS], -1)

    def product(rows: Rows, codes: Tensor) -> Tensor:
        return (states[rows][:, :, None] * codes[:, None]).flatten(1)

    def of_action(kind: str, width: int, function: Callable[[Tensor], Tensor]) -> Skip:
        return Skip(kind, width, lambda rows: function(inputs.taken[rows]), partial(mean, codes=function))

    width, codes = states.shape[1], inputs.taken.shape[1]
    found = [
        Skip("state", width, lambda rows: states[rows], lambda rows, _: states[rows]),
        of_action("action", codes * (1 + continuous), powers),
    ]
    if width * codes <= (tuned.MOST_FEATURE_PRODUCTS if inputs.described else tuned.MOST_PRODUCTS):
        found.append(
            Skip(
                "product",
                width * codes,
                lambda rows: product(rows, inputs.taken[rows]),
                lambda rows, policy: product(rows, mean(rows, policy)),
            )
        )
    if continuous:
        found.append(of_action("peak", len(tuned.PEAK_WIDTHS), closeness))
    if inputs.described:
        found.append(_identities(level))
    if level.mixes[0].exact:
        found += [_agreement(level, inputs.described), *_indicators(level, most_cells)]
    return found


def _identities(level: Level) -> Skip:
    """Each action's own code, for what its features do not tell of it."""
    code = partial(action_columns, space=level.run.action_space, wide=level.wide)
    if "identities" not in level.cache:
        level.cache["identities"] = code(level.mixes[0].actions[0] if level.mixes[0].exact else level.actions[:0])
    table = level.cache["identities"]

    def logged(rows: Rows) -> Tensor:
        actions = level.actions[rows]
        return table[level.run.action_space.index(actions)] if level.mixes[0].exact else code(actions)

    def expected(rows: Rows, policy: int) -> Tensor:
        mix = level.mixes[policy]
        probabilities = mix.probabilities[rows].float()
        return probabilities @ table if mix.exact else (probabilities[:, None] @ code(mix.actions[rows]))[:, 0]

    return Skip("pair", table.shape[1], logged, expected)


def _agreement(level: Level, standardized: bool) -> Skip:
    """π(a | s) − Σπ² and Σπ² for each policy: a good policy's favorite actions tend to be worth more than the rest.

    Among many actions all probabilities are small, and they count only if `standardized`.
    """
    key = ("agreement", standardized)
    if key not in level.cache:
        taken = level.run.action_space.index(level.actions)[:, None]
        policies = [mix.probabilities.float() for mix in level.mixes]
        chosen = torch.cat([each.gather(1, taken) for each in policies], 1)
        means = torch.stack([torch.stack([(one * other).sum(1) for other in policies], 1) for one in policies])
        usual = means.diagonal(dim1=0, dim2=2)
        logged = torch.cat([chosen - usual[: len(taken)], usual[: len(taken)]], 1)
        expected = torch.cat([means - usual, usual.expand_as(means)], 2)
        if standardized:
            scale = level.norm(logged[:, len(policies) :]).repeat(2) / level.share**0.5
            logged, expected = logged / scale, expected / scale
        level.cache[key] = logged, expected
    logged, expected = level.cache[key]
    return Skip("agreement", logged.shape[1], lambda rows: logged[rows], lambda rows, policy: expected[policy, rows])


def _indicators(level: Level, most: int) -> list[Skip]:
    """One feature for each of the most common states, and of the most common pairs."""
    run, logged = level.run, len(level.actions)
    count = listed_states(run)
    if count is None:
        return []
    cells = state_numbers(level.observations, run)
    choices = level.mixes[0].probabilities.shape[1]
    pairs = (cells[:, None] * choices + torch.arange(choices, device=run.device)) % TABLE
    taken = pairs[:logged].gather(1, run.action_space.index(level.actions)[:, None])[:, 0]
    key = ("indicators", most)
    if key not in level.cache:
        level.cache[key] = _slots(level, cells[:logged], count, most), _slots(level, taken, count * choices, 2 * most)
    (cell_slots, cell_count), (pair_slots, pair_count) = level.cache[key]

    def spread(slots: Tensor, width: int, values: Tensor | None = None) -> Tensor:
        block = torch.zeros(len(slots), width + 1, dtype=torch.float32, device=run.device)
        return (block.scatter_(1, slots, 1.0) if values is None else block.scatter_add_(1, slots, values))[:, :width]

    def in_cell(rows: Rows, policy: int = 0) -> Tensor:
        return spread(cell_slots[cells[rows]][:, None], cell_count)

    def in_pair(rows: Rows, policy: int) -> Tensor:
        return spread(pair_slots[pairs[rows]], pair_count, level.mixes[policy].probabilities[rows].float())

    return [
        Skip("cell", cell_count, in_cell, in_cell),
        Skip("pair", pair_count, lambda rows: spread(pair_slots[taken[rows]][:, None], pair_count), in_pair),
    ]


def _slots(level: Level, seen: Tensor, size: int, most: int) -> tuple[Tensor, int]:
    """Give the `most` common of `size` codes a column each, and all the others the column after those."""
    counts = level.total(seen.new_zeros(min(size, TABLE)).index_add_(0, seen, torch.ones_like(seen)))
    present = counts.nonzero()[:, 0]
    common = present[counts[present].argsort(descending=True, stable=True)[:most]]
    slots = torch.full_like(counts, len(common))
    return slots.index_copy_(0, common, torch.arange(len(common), device=seen.device)), len(common)
