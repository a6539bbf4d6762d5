"""Several logs of one task as one."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.dependence import Values
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.reading import Column, Reading
from qmmr_torch.data.spaces import Space, map_leaves, named_leaves
from qmmr_torch.data.storage import FINAL_STEP_FIELDS
from qmmr_torch.errors import InputError, advice

# The role of the columns in each field, and the field's space.
CODED = {
    "observations": ("observation", "observation_space"),
    "actions": ("action", "action_space"),
    "covariates": ("covariate", "covariate_space"),
}
BY_ACTION = ("target_probabilities", "action_masks")


def join(logs: Sequence[Episodes]) -> Episodes:
    """The episodes of each, in turn. Labels get the codes that one table of all the rows would have given them."""
    for number, other in enumerate(logs[1:], 2):
        _check_alike(logs[0], other, number)
    categories = {name: _all_labels(logs, name) for name in logs[0].categories}
    logs = [_relabelled(each, categories) for each in logs]
    fields: dict[str, Any] = {
        space: map_leaves(_covering, *(getattr(each, space) for each in logs))
        for _, space in CODED.values()
        if getattr(logs[0], space) is not None
    }
    for name in (*CODED, *BY_ACTION, "rewards", "lengths", "terminated", "behavior_log_prob", "first_lines"):
        fields[name] = _stacked([getattr(each, name) for each in logs])
    fields |= _final_states(logs) | _sampling(logs)
    fields["lost"] = _or_default(logs, "lost", lambda each: torch.zeros_like(each.terminated))
    if any(each.source_rows is not None for each in logs):
        fields["source_rows"] = torch.cat(_source_rows(logs))
    fields["episode_ids"], labels = _ids(logs)
    notes = [f"{len(logs)} logs were joined, of {', '.join(f'{len(each):,}' for each in logs)} episodes."]
    if fields["behavior_log_prob"] is None and any(each.behavior_log_prob is not None for each in logs):
        notes.append("Only some of them have the behavior's probabilities, so those were left out.")
    warnings = [*dict.fromkeys(warning for each in logs for warning in each.reading_warnings), *_repeats(logs)]
    reading = _reading(logs, notes, labels)
    return Episodes(**fields, categories=categories, reading=reading, reading_warnings=tuple(warnings))


def _check_alike(first: Episodes, other: Episodes, number: int) -> None:
    def outline(logs: Episodes) -> dict[str, Any]:
        parts: dict[str, Any] = {"columns of labels": sorted(logs.categories)}
        for role, space in CODED.values():
            spaces = named_leaves(getattr(logs, space), role)
            parts[f"{role}'s shape"] = {path: list(each.shape) for path, each in spaces if each is not None}
            if first.reading.columns and other.reading.columns:
                parts[f"{role}'s columns"] = [each.name.strip() for each in logs.reading.of(role)]
        parts["actions"] = "categories" if logs.action_space.counts else "real numbers"
        for name in BY_ACTION:
            parts[f"width of {name}"] = None if getattr(logs, name) is None else getattr(logs, name).shape[1]
        if _is_coded(first, "one-hot rows") or _is_coded(other, "one-hot rows") or any(map(_by_action, (first, other))):
            parts["action's labels"] = [logs.categories.get(each.name.strip()) for each in logs.reading.of("action")]
        return parts

    for (what, one), (_, two) in zip(outline(first).items(), outline(other).items(), strict=True):
        if one != two:
            raise InputError(
                f"Logs 1 and {number} cannot be joined, as they differ in their {what}: {one} and {two}. Read both "
                "with the same columns and spaces."
            )
    if any(each.kind == "times" for each in (*first.reading.of("covariate"), *other.reading.of("covariate"))):
        raise InputError(
            "Each of these logs has scaled the times in its covariates by its own first and last. Join their tables, "
            "or put the files in one folder, and load that."
        )


def _is_coded(logs: Episodes, kind: str) -> bool:
    return any(each.kind == kind for each in logs.reading.columns)


def _by_action(logs: Episodes) -> bool:
    return any(getattr(logs, name) is not None for name in BY_ACTION)


def _all_labels(logs: Sequence[Episodes], name: str) -> list[str]:
    """Sorted as the readers sort them, with the label of a gap last."""
    if all(each.categories[name] == logs[0].categories[name] for each in logs):
        return logs[0].categories[name]
    labels = {label for each in logs for label in each.categories[name]}
    kinds = {column.kind for each in logs for column in each.reading.columns if column.name.strip() == name}
    return sorted(labels - {""}, key=int if kinds == {"numbered labels"} else str) + [""] * ("" in labels)


def _relabelled(logs: Episodes, categories: dict[str, list[str]]) -> Episodes:
    changed = {name: labels for name, labels in categories.items() if labels != logs.categories[name]}
    for field, (role, space_field) in CODED.items():
        space, columns = getattr(logs, space_field), logs.reading.of(role)
        entries = np.cumsum([0, *(each.size for each in columns)])
        for entry, name in zip(entries.tolist(), (each.name.strip() for each in columns), strict=False):
            if name not in changed or not isinstance(space, Space) or not space.counts:
                continue
            labels = changed.pop(name)
            code_of = {label: code for code, label in enumerate(labels)}
            lookup = torch.tensor([code_of[label] for label in logs.categories[name]], device="cpu")
            space = replace(space, counts=(*space.counts[:entry], len(labels), *space.counts[entry + 1 :]))
            new: dict[str, Any] = {field: _looked_up(getattr(logs, field), entry, lookup), space_field: space}
            if field == "observations" and isinstance(logs.final_observations, Tensor):
                new["final_observations"] = _looked_up(logs.final_observations, entry, lookup)
            if logs.final_step is not None and field in logs.final_step:
                new["final_step"] = logs.final_step | {field: _looked_up(logs.final_step[field], entry, lookup)}
            logs = replace(logs, **new)
    if changed:
        raise InputError(f"These logs cannot be joined, as they have different labels for {min(changed)!r}.")
    return logs


def _looked_up(values: Tensor, entry: int, lookup: Tensor) -> Tensor:
    flat = values.reshape(len(values), -1).clone()
    flat[:, entry] = lookup[flat[:, entry].long()].to(flat.dtype)
    return flat.reshape(values.shape)


def _covering(*spaces: Space) -> Space:
    """A space with every code of each. An entry that is a quantity in any of them is one in all."""
    inferred = any(each.inferred for each in spaces)
    if not all(each.counts for each in spaces):
        bounded = [each for each in spaces if each.low is not None]
        if any((each.low, each.high) != (bounded[0].low, bounded[0].high) for each in bounded):
            raise InputError("These logs cannot be joined, as their actions have different bounds.")
        return bounded[0] if bounded else Space(spaces[0].shape, image=all(each.image for each in spaces))
    counts, starts = np.array([each.counts for each in spaces]), np.array([each.starts for each in spaces])
    coded, first = counts.all(0), starts.min(0)
    return Space(
        spaces[0].shape, tuple(((starts + counts).max(0) - first) * coded), tuple(first * coded), inferred=inferred
    )


def _stacked(parts: Sequence[Any]) -> Any:
    return None if any(part is None for part in parts) else map_leaves(lambda *leaf: torch.cat(leaf), *parts)


def _or_default(logs: Sequence[Episodes], name: str, default: Any) -> Any:
    if all(getattr(each, name) is None for each in logs):
        return None
    return _stacked([default(each) if getattr(each, name) is None else getattr(each, name) for each in logs])


def _final_states(logs: Sequence[Episodes]) -> dict[str, Any]:
    """Logs without final states, or without the rest of their rows, repeat their last rows in the places of those."""

    def lasts(each: Episodes) -> Tensor:
        return (each.offsets + each.lengths - 1).clamp(min=0)

    def step(each: Episodes) -> dict[str, Tensor]:
        present = {name: values for name in FINAL_STEP_FIELDS if (values := getattr(each, name)) is not None}
        own = {name: values[lasts(each)] for name, values in present.items()}
        return own | {"acted": torch.zeros_like(each.terminated)} | (each.final_step or {})

    finals = _or_default(logs, "final_observations", lambda each: each.observations_at(lasts(each), "cpu"))
    known = [each.has_final_state & (each.final_step is not None or not _by_action(each)) for each in logs]
    fields = {"final_observations": finals, "final_known": None if finals is None else torch.cat(known)}
    if any(each.final_step is not None for each in logs):
        steps = [step(each) for each in logs]
        for each, own, first in zip(logs, steps, _first_source_rows(logs), strict=False):
            own["source_rows"] = own.get("source_rows", lasts(each)) + first
        fields["final_step"] = _stacked(steps)
    return fields


def _first_source_rows(logs: Sequence[Episodes]) -> list[int]:
    """Where each one's table starts, if the tables are put one below another."""

    def rows(each: Episodes) -> int:
        used = [each.source_rows, (each.final_step or {}).get("source_rows")]
        return max([each.steps, *(int(part.max()) + 1 for part in used if part is not None)])

    return np.cumsum([0, *map(rows, logs)]).tolist()


def _source_rows(logs: Sequence[Episodes]) -> list[Tensor]:
    own = (torch.arange(each.steps, device="cpu") if each.source_rows is None else each.source_rows for each in logs)
    return [rows + first for rows, first in zip(own, _first_source_rows(logs), strict=False)]


def _sampling(logs: Sequence[Episodes]) -> dict[str, Any]:
    """A cluster's code means the same in all. An episode without one is a cluster of its own, and has the weight 1."""
    random = np.random.default_rng(0)
    return {
        "clusters": _or_default(
            logs, "clusters", lambda each: torch.from_numpy(random.integers(2**63, size=len(each)))
        ),
        "weights": _or_default(logs, "weights", lambda each: torch.ones_like(each.lengths, dtype=torch.float64)),
    }


def _ids(logs: Sequence[Episodes]) -> tuple[Tensor | None, list[str]]:
    ids = _stacked([each.episode_ids for each in logs])
    if ids is None or not any(each.reading.episode_labels for each in logs):
        return ids, []
    owners = (each.reading.episode_labels for each in logs for _ in range(len(each)))
    labels = [own[code] if own else str(code) for own, code in zip(owners, ids.tolist(), strict=True)]
    return torch.arange(len(labels), device="cpu"), labels


def _reading(logs: Sequence[Episodes], notes: list[str], labels: list[str]) -> Reading:
    readings = [each.reading for each in logs]
    kinds = {(column.name, column.kind) for each in readings for column in each.columns}

    def widened(column: Column) -> Column:
        whole = column.kind in ("whole numbers", "true or false")
        wider = next((kind for kind in ("numbers", "whole numbers") if whole and (column.name, kind) in kinds), None)
        return column if wider is None else replace(column, kind=wider, words=())

    named = next((each for each in readings if each.columns), readings[0])
    return replace(
        named,
        columns=tuple(map(widened, named.columns)),
        notes=(*notes, *dict.fromkeys(note for each in readings for note in each.notes)),
        episode_labels=tuple(labels),
        has_gaps=any(each.has_gaps for each in readings),
        by_key_order=any(each.by_key_order for each in readings),
    )


def _repeats(logs: Sequence[Episodes]) -> list[str]:
    """Episodes that two logs share far more often than chance repeats one within a log."""

    def marks(each: Episodes) -> Counter[bytes]:
        values, kept = Values.of(vars(each)), each.lengths.numpy() > 0
        firsts, lengths = values.firsts[kept], values.lengths[kept]
        parts = [values.entries(firsts)[0][:, :4], values.entries(firsts + lengths - 1)[0][:, :4], lengths]
        parts += [values.actions[firsts].reshape(len(firsts), -1)[:, :4], each.returns().numpy()[kept]]
        return Counter(map(bytes, np.column_stack(parts)))

    seen: Counter[bytes] = Counter()
    for number, own in enumerate(map(marks, logs), 1):
        shared = len(own.keys() & seen.keys())
        within = sum(math.comb(count, 2) for each in (own, seen) for count in each.values())
        pairs = sum(math.comb(each.total(), 2) for each in (own, seen))
        by_chance = (within + 1) / max(pairs, 1) * own.total() * seen.total()
        if shared > max(5 * by_chance, 0.02 * own.total()):
            return [
                f"{shared:,} episodes of logs {number} are in the earlier logs too, and would count twice. Leave them "
                f"out or, if they were collected, give each collection another seed, as in {advice(seed=number)}."
            ]
        seen += own
    return []
