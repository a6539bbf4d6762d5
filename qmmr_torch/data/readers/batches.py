"""Whether the items of a list are episodes, or batches that end wherever their writer's buffer was full."""

import numpy as np

from qmmr_torch.data.chaining import follows_on
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.row_order import identifiers, read_flags, within_episodes
from qmmr_torch.data.readers.table import Table
from qmmr_torch.errors import advice


def are_batches(table: Table, roles: Roles, options: Options, lengths: np.ndarray) -> bool:
    """True if ids, flags, steps or next observations show it. Where that is only likely, the table gets a warning."""
    firsts, lasts, within = lengths.cumsum() - lengths, lengths.cumsum() - 1, within_episodes(lengths)
    flags = read_flags(table, roles, options)
    ended = np.logical_or.reduce([np.zeros(table.rows, bool), *flags.values()])
    unfinished = ~ended[lasts]
    if "episode" in roles:
        ids = identifiers(Cells(table, roles["episode"][0]))[0]
        if ((ids[1:] != ids[:-1]) & within).any():
            return True
        # Workers that each number their episodes from 0 repeat ids too, but only after an end.
        _, latest = np.unique(ids[firsts][::-1], return_index=True)
        recurs = ~np.isin(np.arange(len(lengths)), len(lengths) - 1 - latest)
        if not recurs.any():
            return False
        if not options.leaves_open("episode") or (
            ended.any() and unfinished[recurs].all() and _ends_are_flagged(flags)
        ):
            return not ended[lasts][recurs].any() or bool({"step", "time"} & set(roles))
        if not ended.any() and not {"step", "time"} & set(roles):
            name = roles["episode"][0]
            table.findings.warnings.append(
                f"Each item was read as an episode, but several have the same {name!r}. If they are parts of one, pass "
                f"{mapping(episode=name)} to join them, and otherwise {mapping(episode=None)}."
            )
    for name in roles.get("step") or roles.get("time") or ():
        steps = Cells(table, name).plain_numbers
        if steps is not None and steps.size == table.rows and len(lengths) > 1:
            steps = steps.reshape(-1)
            counts = (steps[1:] == steps.min()).any() and (steps[1:] != steps[:-1])[within].all()
            if counts and (steps[firsts[1:]] == steps[lasts[:-1]] + 1)[unfinished[:-1]].any():
                return True
    inside = ended[:-1] & within
    # Flags that stay on after an end are padding, and a batch has one size.
    one_size = len(set(lengths[:-1].tolist())) <= 1 and options.ends != "first_terminal"
    if one_size and (inside & ended[1:]).sum() < inside.sum() / 2:
        return True
    if not ended.any() or not unfinished[:-1].any() or options.ends is not None:
        return False
    if "next_observation" in roles and table.holds_arrays(roles["observation"]):
        now, following = (table.arrays(roles[role][0], None, role) for role in ("observation", "next_observation"))
        return bool(follows_on(now, following)[lasts[:-1]][unfinished[:-1]].all())
    if _ends_are_flagged(flags) and lengths[:-1][unfinished[:-1]].min() == lengths.max() and "episode" not in roles:
        table.findings.warnings.append(
            f"Each item was read as an episode, but {unfinished.sum():,} of {len(lengths):,} end without a flag, as "
            f"at {table.place(int(lasts[unfinished.argmax()]))}. If they are batches of steps, add each step's episode "
            f"id, and name it with {mapping(episode=...)}. If they were cut there, pass {advice(ends='truncated')}."
        )
    return False


def _ends_are_flagged(flags: dict[str, np.ndarray]) -> bool:
    """With terminal flags alone, an episode that timed out has none."""
    return bool({"done", "truncated"} & set(flags))
