"""Features that bypass the hidden layer: linear terms, agreement with the target, and indicators of categories."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.features import Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.encoding.columns import TABLE, action_columns, listed_states, state_numbers
from qmmr_torch.levels.levels import Level

_KEPT_ENTRIES = 2**23  # over all levels


@dataclass(frozen=True)
class Skip:
    """One kind of feature: `logged(rows)` is [rows, width], and `expected(rows)` is its mean under the target."""

    kind: str
    width: int
    logged: Callable[[Rows], Tensor]
    expected: Callable[[Rows], Tensor]


class Skips:
    """A level's kinds side by side, before any scale. Every sweep needs them, so they are kept where they are small."""

    def __init__(self, level: Level, parts: list[Skip]) -> None:
        self.parts = parts
        self._kept: tuple[Tensor, Tensor] | None = None
        entries = 2 * len(level.owners) * sum(part.width for part in parts)
        if entries * len(level.run) <= _KEPT_ENTRIES:
            self._kept = self.logged(slice(len(level.actions))), self.expected(slice(None))

    @staticmethod
    def of(level: Level, inputs: Inputs, most_cells: int) -> "Skips":
        key = ("skips", id(inputs), most_cells if listed_states(level.run) else None)
        if key not in level.cache:
            level.cache[key] = Skips(level, _parts(level, inputs, most_cells))
        return level.cache[key]

    def logged(self, rows: Rows) -> Tensor:
        """[rows, width]."""
        return self._kept[0][rows] if self._kept else torch.cat([part.logged(rows) for part in self.parts], 1)

    def expected(self, rows: Rows) -> Tensor:
        """[rows, width]."""
        return self._kept[1][rows] if self._kept else torch.cat([part.expected(rows) for part in self.parts], 1)


def _parts(level: Level, inputs: Inputs, most_cells: int) -> list[Skip]:
    states, continuous = inputs.states, level.run.action_space.choices is None

    def mean(rows: Rows, codes: Callable[[Tensor], Tensor] = lambda codes: codes) -> Tensor:
        probabilities, offered = inputs.probabilities[rows], inputs.offered
        if inputs.exact:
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
        Skip("state", width, lambda rows: states[rows], lambda rows: states[rows]),
        of_action("action", codes * (1 + continuous), powers),
    ]
    if width * codes <= (tuned.MOST_FEATURE_PRODUCTS if inputs.described else tuned.MOST_PRODUCTS):
        found.append(
            Skip(
                "product",
                width * codes,
                lambda rows: product(rows, inputs.taken[rows]),
                lambda rows: product(rows, mean(rows)),
            )
        )
    if continuous:
        found.append(of_action("peak", len(tuned.PEAK_WIDTHS), closeness))
    if inputs.described:
        found.append(_identities(level, inputs))
    if inputs.exact:
        found += [_agreement(level, inputs), *_indicators(level, inputs, most_cells)]
    return found


def _identities(level: Level, inputs: Inputs) -> Skip:
    """Each action's own code, for what its features do not tell of it."""
    space, actions, offered = level.run.action_space, level.actions, level.mix.actions
    code = partial(action_columns, space=space, wide=level.wide)
    table = code(offered[0] if inputs.exact else actions[:0])

    def logged(rows: Rows) -> Tensor:
        return table[space.index(actions[rows])] if inputs.exact else code(actions[rows])

    def expected(rows: Rows) -> Tensor:
        shares = inputs.probabilities[rows]
        return shares @ table if inputs.exact else (shares[:, None] @ code(offered[rows]))[:, 0]

    return Skip("pair", table.shape[1], logged, expected)


def _agreement(level: Level, inputs: Inputs) -> Skip:
    """π(a | s) − Σπ² and Σπ²: a good policy's favorite actions tend to be worth more than the rest."""
    taken, count = level.run.action_space.index(level.actions)[:, None], len(level.actions)
    usual = inputs.probabilities.square().sum(1, keepdim=True)
    logged = torch.cat([inputs.probabilities.gather(1, taken) - usual[:count], usual[:count]], 1)
    expected = torch.cat([torch.zeros_like(usual), usual], 1)
    if inputs.described:  # among many actions all probabilities are small, and would not count
        scale = level.norm(usual[:count]) / level.share**0.5
        logged, expected = logged / scale, expected / scale
    return Skip("agreement", 2, lambda rows: logged[rows], lambda rows: expected[rows])


def _indicators(level: Level, inputs: Inputs, most: int) -> list[Skip]:
    """One feature for each of the most common states, and of the most common pairs."""
    run, logged = level.run, len(level.actions)
    count = listed_states(run)
    if count is None:
        return []
    cells = state_numbers(level.observations, run)
    choices = inputs.probabilities.shape[1]
    taken = (cells[:logged] * choices + run.action_space.index(level.actions)) % TABLE
    cell_slots, cell_count = _slots(level, cells[:logged], count, most)
    pair_slots, pair_count = _slots(level, taken, count * choices, 2 * most)

    def spread(slots: Tensor, width: int, values: Tensor | None = None) -> Tensor:
        block = torch.zeros(len(slots), width + 1, dtype=torch.float32, device=slots.device)
        return (block.scatter_(1, slots, 1.0) if values is None else block.scatter_add_(1, slots, values))[:, :width]

    def in_cell(rows: Rows) -> Tensor:
        return spread(cell_slots[cells[rows]][:, None], cell_count)

    def in_pair(rows: Rows) -> Tensor:
        pairs = (cells[rows][:, None] * choices + torch.arange(choices, device=cells.device)) % TABLE
        return spread(pair_slots[pairs], pair_count, inputs.probabilities[rows])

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
