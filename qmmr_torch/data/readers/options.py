"""What the user tells the readers, and the names that each role's column or array has by default."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from qmmr_torch.errors import InputError

# For each role, the first of these that is present.
DEFAULT_NAMES = {
    "episode": ("episode", "episode_id", "episode_index", "trajectory", "trajectory_id", "traj_id"),
    "step": ("step",),
    "reward": ("reward", "rewards"),
    "terminated": ("terminated", "terminals", "terminal", "terminations", "is_terminal"),
    "truncated": ("truncated", "timeouts", "timeout", "truncations"),
    "done": ("done", "dones", "episode_terminals", "is_last"),
    "behavior_prob": ("behavior_prob", "behaviour_prob"),
    "behavior_log_prob": ("behavior_log_prob", "behaviour_log_prob"),
    "target_prob": ("target_prob", "target_prob_*"),
    "next_observation": ("next_observation", "next_observations", "next_obs", "next_obs_*", "next_observation_*"),
    "observation": ("observation", "observations", "obs", "obs_*", "observation_*"),
    "action": ("action", "actions", "action_*"),
}
REQUIRED = ("observation", "action", "reward")
SEVERAL = ("observation", "next_observation", "action", "target_prob", "categorical", "continuous")
ROLES = (*DEFAULT_NAMES, "categorical", "continuous")


@dataclass(frozen=True)
class Options:
    """The arguments of `load`, checked."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    observation_space: Any = None
    action_space: Any = None
    ends: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping):
            raise InputError(f"columns must map roles to names, as in {{'action': 'item_id'}}, not {self.columns!r}.")
        if unknown := [role for role in self.columns if role not in ROLES]:
            raise InputError(f"columns has the unknown role {unknown[0]!r}. The roles are: {', '.join(ROLES)}.")
        if self.ends not in (None, "terminated", "truncated") and not (type(self.ends) is int and self.ends > 0):
            raise InputError(f"ends must be 'terminated', 'truncated' or a time limit in steps, not {self.ends!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError) as error:
            raise InputError(f"encoding {self.encoding!r} is unknown. Examples: 'cp1252', 'shift_jis'.") from error

    def refuse_columns(self, source: str) -> None:
        """For a source whose fields have fixed meanings."""
        if self.columns or self.ends is not None:
            raise InputError(f"columns and ends do not apply to {source}: leave them out.")

    def given(self, role: str) -> list[str]:
        """The names and patterns that the user gave for a role."""
        value = self.columns.get(role)
        if value is None:
            return []
        return (
            [str(name) for name in value]
            if isinstance(value, Iterable) and not isinstance(value, str)
            else [str(value)]
        )

    def matches(self, role: str, names: list[str]) -> list[str]:
        """The names that may fill a role, before any other role has claimed them."""
        patterns = self.given(role) or DEFAULT_NAMES[role]
        return [name for pattern in patterns for name in _matching(pattern, names)]

    def resolve(self, names: list[str]) -> dict[str, list[str]]:
        """Find the columns of each role that has any."""
        found = {role: self._given_columns(role, names) for role in self.columns}
        claimed = {name for role in found if role in DEFAULT_NAMES for name in found[role]}
        for role, patterns in DEFAULT_NAMES.items():
            if role in found or (role == "next_observation" and "observation" in self.columns):
                continue
            # action_prob, which some loggers write, is no part of the action.
            free = [name for name in names if name not in claimed and not re.match("action_(log|prob)", plain(name))]
            found[role] = next((match for pattern in patterns if (match := _matching(pattern, free))), [])
            claimed.update(found[role])
        for role, columns in found.items():
            if len({plain(name) for name in columns}) < len(columns) or (len(columns) > 1 and role not in SEVERAL):
                raise InputError(f"More than one column could be the {role}: {_listed(columns)}. Keep or name one.")
        for role in REQUIRED:
            if not found[role] and not (role == "observation" and role in self.columns):
                raise InputError(
                    f"No column or array holds the {role}: looked for {', '.join(DEFAULT_NAMES[role])} among "
                    f"{_listed(names)}. Name it with columns={{{role!r}: ...}}."
                )
        return {role: columns for role, columns in found.items() if columns}

    def _given_columns(self, role: str, names: list[str]) -> list[str]:
        for pattern in self.given(role):
            if not _matching(pattern, names):
                raise InputError(f"There is no column {pattern!r} for the {role}, only {_listed(names)}.")
        return self.matches(role, names) if self.given(role) else []


def plain(name: str) -> str:
    """A name without regard to letter case, padding, invisible marks, or spaces and hyphens for underscores."""
    visible = re.sub("[\ufeff\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s\-]+", "_", visible.strip().casefold())


def _matching(pattern: str, names: list[str]) -> list[str]:
    """A pattern that ends in * gives numbered columns in the order of their numbers, and others as they come."""
    if pattern in names and pattern not in {name for patterns in DEFAULT_NAMES.values() for name in patterns}:
        return [name for name in names if name == pattern]
    if not pattern.endswith("*"):
        return [name for name in names if plain(name) == plain(pattern)]
    prefix = plain(pattern)[:-1]
    found = [name for name in names if plain(name).startswith(prefix)]
    if all(plain(name).removeprefix(prefix).isdecimal() for name in found):
        found.sort(key=lambda name: int(plain(name).removeprefix(prefix)))
    return found


def _listed(names: list[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:30]) + (", ..." if len(names) > 30 else "") or "nothing"
