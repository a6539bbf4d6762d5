"""A table's actions, and the columns that have one entry for each action: the target's probabilities, and masks."""

from dataclasses import dataclass, replace

import numpy as np

from qmmr_torch.data.arrays import arrange, as_array, is_whole
from qmmr_torch.data.layouts import as_action_space
from qmmr_torch.data.readers.cells import FLAG_WORDS, Cells
from qmmr_torch.data.readers.names import mapping, plain
from qmmr_torch.data.readers.options import TYPES, Options, Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.variables import (
    Variable,
    are_whole,
    category,
    is_bare,
    joined,
    read_variable,
    renumbered,
    side_by_side,
)
from qmmr_torch.data.reading import Column
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import Call, InputError, advice

SUM_TOLERANCE = 0.02  # for probabilities that were rounded when saved
FEW_ROWS = 10  # so few rows of independent switches may have one 1 each by chance
BOUNDS = Call("gymnasium.spaces.Box", ..., ...)


@dataclass(frozen=True)
class Choices:
    """Actions by row. Without a `space`, the array's type is to decide."""

    values: np.ndarray
    space: Space | None
    variables: list[Variable]
    target: np.ndarray | None = None

    @property
    def labels(self) -> list[str] | None:
        return self.variables[0].labels


def read_choices(table: Table, roles: Roles, options: Options) -> Choices:
    """Read the actions, and the target's probabilities if the table has them."""
    names = roles["action"]
    space = None if options.action_space is None else as_action_space(options.action_space)
    if typed := table.holds_arrays(names):
        values = table.arrays(names[0], None, "actions")
        values = as_array(table.arrays(names[0], space, "actions") if isinstance(values, tuple) else values, "actions")
        kind = "whole numbers" if is_whole(values) else "numbers"
        variables = [Variable(Column(names[0], "action", kind, values.shape[1:]), values)]
    else:
        remedy = (
            f"Fill it in. If the row holds only an episode's final observation, pass {mapping(final_row=...)}; if each "
            f"row holds the action that led to it, {advice(observed='after')}."
        )
        variables = [read_variable("action", roles, Cells(table, name, advice=remedy))[0] for name in names]
        values = joined(variables, bare=len(variables) == 1)
    declared = any(name in roles.get(kind, ()) for kind in TYPES for name in names)
    if not declared and all(each.labels is None for each in variables) and _are_one_hot(values, space):
        choices = _from_one_hot(values, variables, space)
    elif space is not None or typed:
        choices = Choices(values, space, variables)
    else:
        choices = _with_inferred_space(table, variables, roles, options)
    if "target_prob" not in roles:
        return choices
    target, first_code = _target_probabilities(table, roles["target_prob"], choices.labels)
    if space is None and choices.space is not None and choices.space.counts and choices.space.size == 1:
        # The columns also tell of actions that were never logged.
        start = choices.space.starts[0] if first_code is None else first_code
        choices = replace(choices, space=Space((), (target.shape[1],), (start,)))
    return replace(choices, target=target)


def unscaled(choices: Choices) -> tuple[Choices, float]:
    """Actions that were logged on a scale from -1 to 1, within their bounds, and the log of how much that stretches."""
    space = choices.space
    if space is None or space.low is None or space.high is None or not np.isfinite([space.low, space.high]).all():
        raise InputError(f"{advice(normalized=True)} needs the actions' bounds. Add {advice(action_space=BOUNDS)}.")
    low, high = (np.reshape(bound, space.shape) for bound in (space.low, space.high))
    values = arrange(choices.values, space, "actions", len(choices.values))
    return replace(choices, values=low + (values + 1) * (high - low) / 2), float(np.log((high - low) / 2).sum())


def read_masks(table: Table, names: list[str], choices: Choices, space: Space) -> np.ndarray:
    """[rows, actions] bool: which actions were allowed."""
    names, _ = _in_order_of_actions("action_mask", names, choices.labels)
    masks = np.column_stack([Cells(table, name).numbers(FLAG_WORDS).reshape(table.rows, -1) for name in names])
    if space.choices is None or masks.shape[1] not in (space.choices, sum(space.counts)):
        raise InputError(f"action_mask needs one entry for each discrete action, but has {masks.shape[1]}.")
    if (wrong := ((masks != 0) & (masks != 1)).any(1) | ~masks.any(1)).any():
        raise table.error(int(wrong.argmax()), names[0], "a mask holds true or false, and allows at least one action.")
    return masks.astype(bool)


def _with_inferred_space(table: Table, variables: list[Variable], roles: Roles, options: Options) -> Choices:
    """Actions are categories if they are all text or whole numbers."""
    if not all(are_whole(each.values) and each.name not in roles.get("continuous", ()) for each in variables):
        if text := [each.name for each in variables if each.labels is not None]:
            raise InputError(f"Actions must be all categories or all real numbers, but only {text} are text.")
        values = joined(variables, bare=len(variables) == 1)
        vector = values[0].size == 1 and not is_bare("action", roles, options)
        return Choices(values, Space((1,) if vector else values.shape[1:]), variables)
    variables = [_without_unused_codes(table, each, roles) for each in variables]
    values = joined(variables, bare=len(variables) == 1)
    entries = [category(each, entry) for each in variables for entry in each.values.reshape(len(values), -1).T]
    return Choices(values, side_by_side(entries, values.shape[1:] if len(entries) > 1 else ()), variables)


def _without_unused_codes(table: Table, variable: Variable, roles: Roles) -> Variable:
    """Declared actions 10, 15 and 20 are three. Where most codes from 0 on occur, the rest are untried actions."""
    if variable.labels is not None or variable.values.ndim > 1:
        return variable
    span = int(variable.values.max()) - min(0, int(variable.values.min())) + 1
    logged = span if span <= 2 else len(np.unique(variable.values[:1000]))
    if 2 * logged > span or 2 * (logged := len(np.unique(variable.values))) > span:
        return variable
    if len(roles.get("target_prob", [None] * logged)) != logged:
        return variable
    if variable.name in roles.get("categorical", ()):
        return renumbered([variable])[0]
    table.findings.notes.append(
        f"Only {logged:,} of the {span:,} codes of {variable.name} occur, and the others count as actions that were "
        f"never tried. If there are no others, pass {mapping(categorical=[variable.name])}."
    )
    return variable


def _are_one_hot(values: np.ndarray, space: Space | None) -> bool:
    if values.ndim != 2 or values.shape[1] < 2:
        return False
    if len(values) < FEW_ROWS if space is None else (space.size, space.choices) != (1, values.shape[1]):
        return False
    return all(((part == 0) | (part == 1)).all() and (part.sum(1) == 1).all() for part in (values[:100], values))


def _from_one_hot(values: np.ndarray, variables: list[Variable], space: Space | None) -> Choices:
    """The index of each row's 1. Columns such as action_call and action_wait give the labels."""
    space = space or Space((), (values.shape[1],))
    codes = values.argmax(1) + space.starts[0]
    suffixes = [each.name.strip().partition("_")[2] or each.name.strip() for each in variables]
    named = len(variables) == values.shape[1] and suffixes != [str(code) for code in range(len(suffixes))]
    columns = [replace(each.column, kind="one-hot rows") for each in variables]
    labelled = [Variable(column, codes, suffixes if named and column is columns[0] else None) for column in columns]
    return Choices(codes, space, labelled)


def _in_order_of_actions(role: str, names: list[str], labels: list[str] | None) -> tuple[list[str], int | None]:
    """Columns that end in an action's label or code, in the order of the codes, and the first code if they give it."""
    suffixes = [name.strip().rpartition("_")[2] for name in names]
    if labels is not None:
        by_label = [[name for name in names if f"_{plain(name)}".endswith(f"_{plain(label)}")] for label in labels]
        matched = [min(found, key=len) for found in by_label if found]
        if sorted(matched) != sorted(names):
            raise InputError(f"{role} needs one column that ends in each action of {labels}, but has {names}.")
        return matched, None
    if len(names) > 1 and all(suffix.removeprefix("-").isdecimal() for suffix in suffixes):
        codes = sorted(map(int, suffixes))
        if codes != list(range(codes[0], codes[0] + len(codes))):
            raise InputError(f"{role} needs one column for every action from {codes[0]} to {codes[-1]}: {names}.")
        return [names[index] for index in np.argsort([int(suffix) for suffix in suffixes])], codes[0]
    return names, None


def _target_probabilities(table: Table, names: list[str], labels: list[str] | None) -> tuple[np.ndarray, int | None]:
    names, first_code = _in_order_of_actions("target_prob", names, labels)
    values = np.column_stack([Cells(table, name).numbers().reshape(table.rows, -1) for name in names]).astype(float)
    wrong = (values < 0).any(1) | (np.abs(values.sum(1) - 1) > SUM_TOLERANCE)
    if wrong.any():
        row = int(wrong.argmax())
        cause = "log-probabilities" if abs(np.exp(values[row].clip(max=1)).sum() - 1) < 0.1 else "logits or Q-values"
        raise table.error(
            row,
            names[0],
            f"the target's probabilities {values[row, :8].tolist()} must be at least 0 and sum to 1, with one column "
            f"for each action. Are they {cause}?",
        )
    return values / values.sum(1, keepdims=True), first_code
