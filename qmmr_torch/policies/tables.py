"""Policies that are written out as numbers: by state, or by logged row."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations, Space
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.distributions import Deterministic, first_codes
from qmmr_torch.policies.outputs import as_tensor, checked_probabilities
from qmmr_torch.policies.relabelling import Coded
from qmmr_torch.policies.rows import ByRow, in_logged_order, logged_actions, of_final_step, row_counts
from qmmr_torch.policies.shaping import misfit
from qmmr_torch.policies.widening import may_grow

_BY_ROW = "The target's values for each row"


@dataclass(frozen=True, eq=False)
class Table(Adapter):
    """Probabilities `[states, actions]`, or `[steps, states, actions]` with `by_step`: an array or a `.npy` file.

    A state of several categories has one axis for each, or a single axis in row-major order.
    """

    probabilities: Any
    by_step: bool = False

    def bind(self, setting: Setting) -> Policy:
        space = setting.observation_space
        if not isinstance(space, Space) or space.choices is None:
            raise InputError(
                "A probability table needs observations that are categories, and these are not. If they are codes "
                "that were stored as real numbers, give the logs a Discrete observation_space."
            )
        table = _read(self.probabilities, "The policy table")
        counts = _state_counts(tuple(table.shape[int(self.by_step) : -1]), space, table.shape)
        table = checked_probabilities(
            table,
            "The policy table's entries",
            lambda row: f"entry {[int(index) for index in np.unravel_index(row, table.shape[:-1])]}",
        ).reshape(-1, *counts, table.shape[-1])
        starts, limits = first_codes(space, table.device).flatten(), table.new_tensor(counts, dtype=torch.int64)

        def act(observations: Any, step: int, rows: Tensor | None) -> Categorical:
            if self.by_step and step >= len(table):
                raise InputError(f"The policy table has {len(table)} steps, but step {step} is needed. Set horizon.")
            states = observations.to(table.device).long().reshape(-1, space.size) - starts
            if bool(((states < 0) | (states >= limits)).any()):
                raise InputError(f"At step {step} a state lies outside the policy table, which has {counts} states.")
            return Categorical(table[step if self.by_step else 0][states.unbind(-1)], validate_args=False)

        return Policy(act, setting.action_space, step_dependent=self.by_step)


@dataclass(frozen=True, eq=False)
class PerRow(Adapter):
    """Probabilities `[logged steps, actions]` in the row order of the user's data: an array or a `.npy` file.

    For real actions, the array holds the target's action in each row. Without an argument, the probabilities are those
    that were read from the columns of the logged table.
    """

    probabilities: Any = None

    def bind(self, setting: Setting) -> Policy:
        episodes, space = setting.episodes, setting.action_space
        if episodes is None:
            raise InputError(
                "Probabilities for logged rows cannot act in an environment. "
                f"For an array [states, actions], use {advice(Call('qmmr_torch.policies.Table', ...))}."
            )
        if self.probabilities is not None:
            check = _row_actions if space.choices is None else _row_probabilities
            table, finals = in_logged_order(check(self.probabilities, episodes), episodes)
        elif episodes.target_probabilities is not None:
            sources = episodes.source_rows
            table = checked_probabilities(
                episodes.target_probabilities, _BY_ROW, lambda row: _row(row if sources is None else int(sources[row]))
            )
            finals = of_final_step(episodes, "target_probabilities")
        else:
            raise InputError(
                "The logs hold no target probabilities. Name their columns when loading, or give an array."
            )
        elsewhere = (
            "Probabilities for logged rows do not say what the target does after an episode's last step. "
            "Give the policy as a function, or set a horizon that the logs reach."
        )
        by_row, real = ByRow.of(episodes, table, finals, elsewhere), space.choices is None

        def act(observations: Observations, step: int, rows: Tensor | None) -> Distribution:
            values = by_row.at(rows)
            return Deterministic(values) if real else Categorical(values, validate_args=False)

        return Policy(act, space, per_row=True, final_rows=by_row.finals)


@dataclass(frozen=True)
class AsLogged(Adapter):
    """The logging policy: each row's action is a draw of it."""

    def bind(self, setting: Setting) -> Policy:
        logged, space = logged_actions(setting.episodes), setting.action_space
        starts = first_codes(space, logged.values.device)

        def act(observations: Observations, step: int, rows: Tensor | None) -> Distribution:
            return Coded(logged.at(rows).reshape(-1, *space.shape) - starts)

        return Policy(act, space, per_row=True, final_rows=logged.finals, uses_logged_action=True)


def _row(row: int) -> str:
    return f"row {row} (counting from 0)"


def _row_probabilities(source: Any, episodes: Episodes) -> Tensor:
    table = _read(source, "The array of target probabilities")
    if table.ndim != 2 or len(table) not in row_counts(episodes):
        raise InputError(
            f"An array as a policy must be [logged steps, actions], with {row_counts(episodes)[-1]} rows of every "
            f"action's probability, but its shape is {list(table.shape)}. "
            f"For an array [states, actions], use {advice(Call('qmmr_torch.policies.Table', ...))}."
        )
    return checked_probabilities(table, _BY_ROW, _row)


def _row_actions(source: Any, episodes: Episodes) -> Tensor:
    table, space = _read(source, "The array of target actions"), episodes.action_space
    if not table.ndim or len(table) not in row_counts(episodes) or table.shape[1:].numel() != space.size:
        wanted = [row_counts(episodes)[-1], *space.shape]
        raise misfit(f"an array must hold its action in each row, {wanted}, and has shape {list(table.shape)}", space)
    if bool((bad := ~table.reshape(len(table), -1).isfinite().all(1)).any()):
        raise InputError(f"The target's action in {_row(int(bad.nonzero()[0]))} is NaN or infinite.")
    return table


def _read(source: Any, name: str) -> Tensor:
    if isinstance(source, str | os.PathLike):
        try:
            source = np.lib.format.open_memmap(source, mode="r")
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {source} as a .npy file of numbers: {error}") from error
    return as_tensor(source, name)


def _state_counts(axes: tuple[int, ...], space: Space, shape: torch.Size) -> tuple[int, ...]:
    if axes in (space.counts, (math.prod(space.counts),)):
        return space.counts
    # Logs need not visit the last states, so an inferred space may be smaller than the table.
    if may_grow(space) and len(axes) == space.size and all(map(int.__ge__, axes, space.counts)):
        return axes
    raise InputError(
        f"The policy table has shape {list(shape)}, but the logs' states need {[*space.counts]} before the axis of "
        f"actions. A table with a first axis of steps needs {advice(by_step=True)}, and any other "
        f"{advice(by_step=False)}."
    )
