"""The settings that put rows in step: `observed`, `autoreset` and `fragments`."""

from dataclasses import replace

import numpy as np

from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.fillers import Steps, ending_before
from qmmr_torch.data.readers.ignored import Ignored, ignored_columns, read_column
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.row_order import identifiers, within_episodes
from qmmr_torch.data.readers.table import Table
from qmmr_torch.errors import InputError, advice

# The roles whose cells belong to the step that led to their row's observation.
EARLIER = {"between": ("reward",), "after": ("reward", "action", "behavior_prob", "behavior_log_prob")}


def realigned(steps: Steps, roles: Roles, options: Options) -> Steps:
    """The steps as the options say that they are meant."""
    if options.fragments == "drop":
        steps = _without_fragments(steps, roles, options)
    if options.autoreset:
        steps = _without_resets(steps, roles)
    return _shifted(steps, roles, options.observed) if options.observed in EARLIER else steps


def late_starts(
    table: Table, roles: Roles, options: Options, lengths: np.ndarray, ignored: list[Ignored]
) -> tuple[str, np.ndarray] | None:
    """A column that counts each episode's steps, and [episodes] bool: which ones start later than the count does."""
    firsts, within = lengths.cumsum() - lengths, within_episodes(lengths)
    named = [(role, read_column(table, name)) for role in ("step", "time") for name in roles.get(role, ())]
    for role, column in [*named, *((None, each) for each in ignored)] if within.any() else ():
        if column is None or column.kind not in ("whole", "flag") or column.hints_at("no step"):
            continue
        counts = column.values.astype(np.int64)
        if not (np.diff(counts)[within] == 1).all():
            continue
        starts, ends = counts[firsts], counts[firsts + lengths - 1]
        start = starts.min()
        late = starts > start
        if not late.any() and role is not None:
            return None
        # A counter of all rows, or of each environment's, goes on where another episode ended.
        if not late.any() or (late.mean() > 2 / 3 and np.isin(starts[late] - 1, ends).mean() > 0.9):
            continue
        counts_steps = role == "step" or (role == "time" and options.leaves_open("time"))
        if counts_steps or (start in (0, 1) and (~late).sum() >= max(2, len(late) / 3)):
            return column.name, late
    return None


def _without_fragments(steps: Steps, roles: Roles, options: Options) -> Steps:
    found = late_starts(steps.table, roles, options, steps.lengths, ignored_columns(steps.table, roles))
    if found is None:
        return steps
    name, late = found
    steps.table.findings.notes.append(f"{late.sum():,} episodes lack their first steps, by {name}, and were dropped.")
    return steps.keep(np.repeat(~late, steps.lengths))


def _without_resets(steps: Steps, roles: Roles) -> Steps:
    """An episode's first row is a reset if it pays 0, unless it is its environment's first."""
    firsts = steps.lengths.cumsum() - steps.lengths
    openings = steps.table.take(firsts)
    resets = np.nan_to_num(Cells(openings, roles["reward"][0], gaps=True).scalars()) == 0
    streams = identifiers(Cells(openings, roles["environment"][0]))[0] if "environment" in roles else firsts * 0
    resets[np.unique(streams, return_index=True)[1]] = False
    kept = np.ones(steps.table.rows, bool)
    kept[firsts[resets]] = False
    steps.table.findings.notes.append(f"{resets.sum():,} rows in which an environment was reset were dropped.")
    return steps.keep(kept)


def _shifted(steps: Steps, roles: Roles, observed: str) -> Steps:
    """Each row takes the next one's reward, and perhaps its action. An episode's last row becomes its final state."""
    if steps.lengths.max() == 1:
        raise InputError(
            f"{advice(observed=observed)} moves values up within an episode, but every episode here has one row."
        )
    final = np.append(~within_episodes(steps.lengths), True)
    rows = np.flatnonzero(~final)
    names = [name for role in EARLIER[observed] for name in roles.get(role, ())]
    steps.table.findings.notes.append(
        f"{', '.join(names)} moved up by one row. Those of each episode's first row were left out, and its last row "
        "holds only the final observation."
    )
    return ending_before(replace(steps, table=steps.table.borrow(names, rows, rows + 1)), final)
