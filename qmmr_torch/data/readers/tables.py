"""From a table with one row a step to episodes. Every reader of other people's logs ends here."""

from dataclasses import replace
from typing import Any
from warnings import warn

import numpy as np

from qmmr_torch.data.arrays import as_tensor
from qmmr_torch.data.chaining import chain_warnings
from qmmr_torch.data.cutting import in_windows, with_final_rows, without_last_steps
from qmmr_torch.data.dependence import FEW_ROWS, Values
from qmmr_torch.data.episodes import Episodes, assemble
from qmmr_torch.data.readers import fillers
from qmmr_torch.data.readers.actions import Choices, read_choices, read_masks, unscaled
from qmmr_torch.data.readers.behavior import behavior_log_prob
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.covariates import read_covariates
from qmmr_torch.data.readers.endings import FLAGS, which_terminated
from qmmr_torch.data.readers.fillers import Steps
from qmmr_torch.data.readers.losses import empty_reward_advice, find_losses
from qmmr_torch.data.readers.names import mapping, plain
from qmmr_torch.data.readers.observations import States, read_states
from qmmr_torch.data.readers.options import TYPES, Options, Roles
from qmmr_torch.data.readers.realigning import realigned
from qmmr_torch.data.readers.row_order import BOUNDARIES, identifiers, is_one_run, read_flags, sort_into_episodes
from qmmr_torch.data.readers.summaries import without_summaries
from qmmr_torch.data.readers.suspects import Context, suspect_warnings
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.times import holds_times
from qmmr_torch.data.readers.wide import stacked
from qmmr_torch.data.reading import Column, Reading
from qmmr_torch.data.sampling import checked_clusters, checked_weights, cluster_codes
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError, advice

KINDS = {
    **dict.fromkeys(("episode", "environment", "cluster"), "ids"),
    **dict.fromkeys((*FLAGS, "first", "final_row", "valid", "action_mask"), "true or false"),
    "step": "whole numbers",
    "time": "times",
    "next_observation": "like the observation",
}


def read_table(
    table: Table, options: Options, roles: Roles | None = None, lengths: np.ndarray | None = None, finals: Any = None
) -> Episodes:
    """Find each role's columns, put the rows in order, and check them.

    A source that keeps its episodes apart gives their `lengths`, and their final observations if it has them.
    """
    roles = dict(options.resolve(table.names, table.groups) if roles is None else roles)
    if table.rows == 0:
        raise InputError("There are no episodes: the table has no rows.")
    if both := set(roles.get("categorical", ())) & set(roles.get("continuous", ())):
        raise InputError(f"Column {min(both)!r} cannot be both categorical and continuous.")
    table = without_summaries(table, roles) if lengths is None else table
    if options.wide:
        table, roles, lengths = stacked(table, roles, options)
        options = replace(options, ends=options.ends or "terminated")
    one_run = lengths is None and is_one_run(roles, options)
    grouped = one_run or lengths is not None or bool(set(BOUNDARIES) & set(roles))
    try:
        steps = _steps(table, roles, options, lengths)
        steps, losses = find_losses(steps, roles) if options.censored else (steps, None)
        rewards = Cells(steps.table, roles["reward"][0], advice=empty_reward_advice()).scalars()
        lost = np.zeros(len(steps.lengths), bool) if losses is None else losses.lost
        terminated = ~lost
        if grouped:
            ends = "truncated" if one_run or (options.window and options.ends is None) else options.ends
            terminated &= which_terminated(steps.lengths, steps.flags, ends, steps.table.place, lost)
    except InputError as error:
        raise InputError(f"{error}{fillers.unused_buffer_hint(table, roles)}") from error
    finals = finals if steps.table.rows == table.rows else None
    table, lengths, place = steps.table, steps.lengths, steps.table.place
    states, choices = read_states(steps, roles, options, finals), read_choices(table, roles, options)
    choices, stretch = unscaled(choices) if options.normalized else (choices, 0.0)
    behavior = {role: Cells(table, roles[role][0]).scalars() for role in roles if role.startswith("behavior")}
    episodes = assemble(
        states.values,
        choices.values,
        rewards,
        lengths,
        terminated,
        final_observations=states.finals,
        behavior_log_prob=behavior_log_prob({"action": choices.values} | behavior, choices.space, place),
        observation_space=states.layout,
        action_space=choices.space,
        gaps=options.missing is not None,
        place=place,
        **_sampling(table, roles, lengths),
    )
    if stretch and episodes.behavior_log_prob is not None:
        episodes = replace(episodes, behavior_log_prob=episodes.behavior_log_prob - stretch)
    if choices.target is not None and choices.target.shape[1] != episodes.action_space.choices:
        raise InputError(f"target_prob needs one column for each discrete action, but has {choices.target.shape[1]}.")
    if choices.target is not None:
        episodes = replace(episodes, target_probabilities=as_tensor(choices.target))
    episodes = _with_masks(episodes, table, roles, options, choices)
    covariates = read_covariates(table, roles)
    episodes = replace(episodes, **covariates.fields)
    variables = [*states.variables, *choices.variables, *covariates.variables]
    values = Values.of(vars(episodes))
    context = Context(table, roles, options, values, terminated, grouped, finals is not None, variables)
    warnings = [*suspect_warnings(context, _chain_warnings(steps, states, context)), *table.findings.warnings]
    episodes = _with_reading(episodes, context, warnings + _filler_warnings(steps, states, context))
    if losses is not None:
        episodes = replace(without_last_steps(episodes, losses.seen, losses.acted), lost=as_tensor(losses.lost))
    elif episodes.covariates is not None and episodes.final_observations is not None:
        episodes = with_final_rows(episodes, lost, lengths, lost)  # final states keep the last row's covariates
    return _at_time_limit(episodes, values, options.ends) if one_run and isinstance(options.ends, int) else episodes


def _at_time_limit(episodes: Episodes, values: Values, limit: int) -> Episodes:
    """A time limit may have reset the environment, so the next row is no final state."""
    rows = values.inner_rows()[0]
    if len(rows) >= FEW_ROWS and not values.carry_over(rows, rows + 1):
        warn(
            f"{advice(ends=limit)} made episodes of {limit} rows, but no observation carries over from row to row. If "
            "each row is an episode, leave it out.",
            stacklevel=2,
        )
    return in_windows(episodes, limit, continued=False)


def _steps(table: Table, roles: Roles, options: Options, lengths: np.ndarray | None) -> Steps:
    """The rows that are steps, in order. `roles` gains those that only the values reveal."""
    if "valid" in roles:
        valid = Cells(table, roles["valid"][0]).flags()
        kept = Steps(table, np.array([table.rows]) if lengths is None else lengths, {}).keep(valid)
        table, lengths = kept.table, None if lengths is None else kept.lengths
        table.findings.notes.append(f"{(~valid).sum():,} rows of padding were dropped.")
    if "step" in roles and "time" not in roles and holds_times(Cells(table, roles["step"][0])):
        roles["time"] = roles.pop("step")
    table, lengths = sort_into_episodes(table, roles, options, lengths)
    steps = Steps(table, lengths, read_flags(table, roles, options))
    steps = realigned(steps, roles, options)
    if steps.following is None and (name := fillers.rlds_final_column(steps, roles, options)):
        roles["final_row"] = [name]
    if steps.following is None and "final_row" in roles:
        steps = fillers.without_final_rows(steps, roles["final_row"][0])
    return fillers.up_to_first_terminal(steps) if options.ends == "first_terminal" else steps


def _sampling(table: Table, roles: Roles, lengths: np.ndarray) -> dict[str, Any]:
    sampling = {}
    for name in roles.get("cluster", ()):
        codes, labels = identifiers(Cells(table, name))
        codes = cluster_codes(labels)[codes] if labels else codes
        sampling["clusters"] = checked_clusters(codes, lengths, table.place, f"The cluster, column {name!r},")
    for name in roles.get("weight", ()):
        weights = Cells(table, name).scalars()
        sampling["weights"] = checked_weights(weights, lengths, table.place, f"The weight, column {name!r},")
    return sampling


def _with_masks(episodes: Episodes, table: Table, roles: Roles, options: Options, choices: Choices) -> Episodes:
    if "action_mask" not in roles:
        return episodes
    try:
        masks = read_masks(table, roles["action_mask"], choices, episodes.action_space)
    except InputError as error:
        if not options.leaves_open("action_mask"):
            raise
        names = roles.pop("action_mask")
        table.findings.notes.append(f"{names[0]} was not read as a mask. {error}")
        if options.leaves_open("action") and plain(roles["action"][0]).startswith("action_"):
            table.findings.warnings.append(
                f"{names[0]!r} is no mask, and was ignored, though it has the prefix of the action's columns. If it is "
                f"part of the action, pass {mapping(action_mask=None)}, and otherwise "
                f"{mapping(action=roles['action'])}."
            )
        return episodes
    return replace(episodes, action_masks=as_tensor(masks))


def _chain_warnings(steps: Steps, states: States, context: Context) -> list[str]:
    """What the next observations say against the reading."""
    if states.chained is None or "next_observation" not in context.roles:
        return []
    if context.grouped or not context.options.leaves_open("episode"):
        return chain_warnings(states.chained, steps.lengths, steps.table.place)
    first = leaves(states.values)[0]
    moved = (first[1:] != first[:-1]).reshape(steps.table.rows - 1, first[0].size).any(1)
    if moved.sum() < fillers.FEW_EPISODES or states.chained[moved].mean() <= 0.6:
        return []
    return [
        "Each row was read as an episode, but most rows start where the row before them ended. Name the episodes' ids "
        f"with {mapping(episode=...)} or their end flags with {mapping(done=...)}, or cut one long run into windows "
        f"with {advice(window=...)}, or confirm one-step episodes with {mapping(episode=None)}."
    ]


def _filler_warnings(steps: Steps, states: States, context: Context) -> list[str]:
    warnings, roles, options = [], context.roles, context.options
    if "terminated" in roles and "episode" not in roles and options.ends is None:
        warnings += fillers.repeated_terminal_warnings(steps, states.chained)
    if options.leaves_open("valid"):
        arrays = [states.values, context.values.actions, context.rewards, *steps.flags.values()]
        warnings += fillers.unused_buffer_warnings(steps.table, arrays, context.grouped)
    return warnings


def _with_reading(episodes: Episodes, context: Context, warnings: list[str]) -> Episodes:
    table, roles = context.table, context.roles
    firsts = context.lengths.cumsum() - context.lengths
    ids, labels = identifiers(Cells(table.take(firsts), roles["episode"][0])) if "episode" in roles else (None, [])
    others = [role for role in roles if role not in ("observation", "action", "covariate", *TYPES)]
    variables = context.variables
    columns = [Column(name, role, KINDS.get(role, "numbers")) for role in others for name in roles[role]]
    observations = [*leaves(episodes.observations), *leaves(episodes.final_observations)]
    names = roles.get("observation", [])
    reading = Reading(
        (*(variable.column for variable in variables), *columns),
        tuple(context.ignored),
        tuple(table.findings.notes),
        tuple(labels),
        table.unit,
        context.options.missing is not None and any(leaf is not None and leaf.isnan().any() for leaf in observations),
        table.keyed and len(context.options.given("observation")) < len(names) > 1 and not _are_numbered(names),
    )
    return replace(
        episodes,
        source_rows=None if table.index is None else as_tensor(table.index),
        categories={each.name.strip(): each.labels for each in variables if each.labels is not None},
        episode_ids=None if ids is None else as_tensor(ids),
        first_lines=as_tensor(table.line_numbers(firsts)),
        reading=reading,
        reading_warnings=tuple(warnings),
    )


def _are_numbered(names: list[str]) -> bool:
    return all(name.rpartition("_")[2].isdecimal() for name in names)
