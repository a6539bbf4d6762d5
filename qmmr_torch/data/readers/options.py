"""What the user tells the readers, and which columns thereby have which role."""

import codecs
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qmmr_torch.data.readers.names import DEFAULT_NAMES, HINTS, default_names, hints_at, mapping, matching, plain, words
from qmmr_torch.errors import InputError, advice

Roles = dict[str, list[str]]

REQUIRED = ("observation", "action", "reward")
TYPES = ("categorical", "continuous")
SEVERAL = ("observation", "next_observation", "action", "target_prob", "action_mask", "covariate", *TYPES)
ROLES = (*DEFAULT_NAMES, *TYPES)
ENDS = ("terminated", "truncated", "first_terminal")
MOST_LISTED = 30
CHOICES: dict[str, tuple[Any, ...]] = {
    "missing": ("keep", "previous"),
    "decimal": (".", ","),
    "observed": ("before", "between", "after"),
    "fragments": ("drop", "keep"),
    "autoreset": (True, False),
    "normalized": (True, False),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `load`, checked."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    observation_space: Any = None
    action_space: Any = None
    ends: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: str | None = None
    sheet: str | None = None
    censored: bool = False
    observed: str | None = None
    autoreset: bool | None = None
    fragments: str | None = None
    window: int | None = None
    wide: bool | Sequence[Sequence[str | None]] | None = None
    normalized: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping):
            raise InputError(f"columns must map roles to names, as in {{'action': 'item_id'}}, not {self.columns!r}.")
        if unknown := [role for role in self.columns if role not in ROLES]:
            raise InputError(f"columns has the unknown role {unknown[0]!r}. The roles are: {', '.join(ROLES)}.")
        if self.ends not in (None, *ENDS) and not (type(self.ends) is int and self.ends > 0):
            raise InputError(f"ends must be {_listed(ENDS)} or a time limit in steps, not {self.ends!r}.")
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {getattr(self, name)!r}.")
        if self.window is not None and not (type(self.window) is int and self.window > 0):
            raise InputError(f"window must be a number of steps, such as 24, not {self.window!r}.")
        if not isinstance(self.wide, bool | list | tuple | None):
            raise InputError(f"wide must be True, False or a list of each visit's columns, not {self.wide!r}.")
        if not isinstance(self.censored, bool):
            raise InputError(f"censored must be True or False, not {self.censored!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError) as error:
            raise InputError(f"encoding {self.encoding!r} is unknown. Examples: 'cp1252', 'shift_jis'.") from error

    def refuse_columns(self, source: str) -> None:
        """For a source whose fields have fixed meanings."""
        if self.columns or self.ends is not None:
            raise InputError(f"columns and ends do not apply to {source}: leave them out.")

    def refuse_reading(self, source: str) -> None:
        """For logs that were read already."""
        self.refuse_columns(source)
        for name in ("observed", "autoreset", "fragments", "wide", "normalized"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} does not apply to {source}. Load the original logs with it.")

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

    def leaves_open(self, *roles: str) -> bool:
        """Whether the user said nothing about these roles: neither a column, nor None."""
        return not any(role in self.columns for role in roles)

    def defaults(self, names: list[str]) -> dict[str, tuple[str, ...]]:
        """Each role's default names. If the user names another reward, next_reward is no sign of TorchRL."""
        other = self.given("reward") and "next_reward" not in map(words, self.given("reward"))
        return default_names([*names, "reward"] if other else names)

    def matches(self, role: str, names: list[str]) -> list[str]:
        """The names that may fill a role, before any other role has claimed them."""
        patterns = self.given(role) or self.defaults(names)[role]
        return [name for pattern in patterns for name in matching(pattern, names)]

    def resolve(self, names: list[str], groups: Sequence[str] = ()) -> Roles:
        """Find the columns of each role that has any. The name of one of the `groups` stands for all its columns."""
        found = {role: self._given_columns(role, names, groups) for role in self.columns}
        claimed = {name for role in found if role not in TYPES for name in found[role]}
        for role, patterns in self.defaults(names).items():
            if role in found or (role == "next_observation" and "observation" in self.columns):
                continue
            # action_prob, which some loggers write, is no part of the action.
            free = [name for name in names if name not in claimed and not re.match("action_(log|prob)", plain(name))]
            found[role] = next((match for pattern in patterns if (match := matching(pattern, free))), [])
            claimed.update(found[role])
        several = (*SEVERAL, "reward") if self.wide else SEVERAL
        for role, columns in found.items():
            if len({plain(name) for name in columns}) < len(columns) or (len(columns) > 1 and role not in several):
                visits = f" If they belong to several visits, pass {advice(wide=True)}." * (role == "reward")
                raise InputError(
                    f"More than one column could be the {role}: {_listed(columns)}. Keep or name one.{visits}"
                )
        lacking = [role for role in REQUIRED if not found[role] and (role != "observation" or self.leaves_open(role))]
        if lacking:
            free = [name for name in names if name not in claimed and name.strip()]
            raise InputError(
                f"No column or array holds the {' or the '.join(lacking)} among {_listed(names)}. "
                + "The observation may hold only what was known before the action. " * ("observation" in lacking)
                + f"Say which, perhaps with {mapping(**_likely(lacking, names, free, found))}."
            )
        return {role: columns for role, columns in found.items() if columns}

    def _given_columns(self, role: str, names: list[str], groups: Sequence[str]) -> list[str]:
        columns = []
        for pattern in self.given(role):
            nested = any(f"{plain(pattern)}_".startswith(f"{plain(group)}_") for group in groups)
            forms = (pattern, f"{pattern}_*" if nested else f"{pattern}.*") if role in SEVERAL else (pattern,)
            if not (match := matching(forms[0], names) or matching(forms[-1], names)):
                raise InputError(f"There is no column {pattern!r} for the {role}, only {_listed(names)}.")
            columns += match
        return columns


def _likely(lacking: list[str], names: list[str], free: list[str], found: Roles) -> dict[str, Any]:
    """A guess by name at each role that is lacking, for the user to check."""

    def first(*kinds: str) -> str | None:
        return next((name for kind in kinds for name in free if hints_at(name, kind)), None)

    likely: dict[str, Any] = {role: first(role) or ... for role in lacking if role != "observation"}
    if "observation" in lacking:
        # Tables tend to follow time, so what lies to the right of the action or the reward may be an outcome.
        later = [name for role in ("action", "reward") for name in found[role] or [likely[role]] if name in names]
        earlier = [name for name in free if later and names.index(name) < min(map(names.index, later))]
        others = [
            name for name in earlier if not hints_at(name, *HINTS) and not re.match("unnamed|index$", plain(name))
        ]
        features = [name for name in free if hints_at(name, "observation") and not hints_at(name, "reward", "action")]
        features = [name for name in free if name in others or (name in features and (name in earlier or not others))]
        known = 0 < len(features) <= MOST_LISTED and likely.get("action") is not ...
        likely = {"observation": features if known else ...} | likely
    if not found["episode"] and (episode := first("episode", "cluster")):
        if found["step"]:
            likely["episode"] = episode
        elif time := first("step", "time", "period"):
            likely |= {"episode": episode, "time": time}
    return likely


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:MOST_LISTED])
    return shown + ", ..." * (len(names) > MOST_LISTED) or "nothing"
