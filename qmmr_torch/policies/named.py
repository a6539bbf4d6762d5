"""A policy that sees the logs' columns by name and answers in their labels, so that no code or order matters."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from qmmr_torch.data.naming import Columns, columns_by_name, labels_of
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.reading import Column, Reading, ReadingWarning
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller, to_numpy
from qmmr_torch.policies.code import policy_from
from qmmr_torch.policies.exported import Exported
from qmmr_torch.policies.functions import Function
from qmmr_torch.policies.labels import Answers, Entry
from qmmr_torch.policies.named_memory import NamedMemory
from qmmr_torch.policies.recurrent import Recurrent
from qmmr_torch.policies.sb3 import StableBaselines
from qmmr_torch.policies.tables import Table


@dataclass(frozen=True, eq=False)
class Named(Adapter):
    """A function from the observation's columns, by name, to actions as they were logged.

    It gets a dict of NumPy arrays with one entry for each state: numbers, booleans, or text as it was written. The
    states need not be logged ones. A Dict observation gives its keys, and a plain array is `"observation"`. It may
    declare `step`, and `logged_action` to change what the logging policy does.

    It returns an action for each state or one for all, or `{action: probabilities}`, each a number or an array. For
    an action of several columns it returns `{column: values}`.

    `Named` also works as a decorator.

    Attributes:
        memory: more columns, with their values at an episode's first step: numbers, booleans, text, or arrays.
        remember: `remember(columns, action)` gives the next step's values of those that change, in a dict. It may
            declare `step`.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    memory: Mapping[str, Any] | None = None
    remember: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(inner := self.function, Named):
            object.__setattr__(self, "function", inner.function)
            for name in ("memory", "remember"):
                if getattr(self, name) is None:
                    object.__setattr__(self, name, getattr(inner, name))
        if not callable(self.function):
            raise InputError(f"Named needs a function to call, not a {type(self.function).__name__}.")
        if (self.memory or self.remember) and not (
            isinstance(self.memory, Mapping) and self.memory and callable(self.remember)
        ):
            raise InputError(
                "Named needs memory and remember together: the first values by name, as in memory={'calls': 0}, and a "
                "function remember(columns, action) that gives the next ones."
            )

    def bind(self, setting: Setting) -> Policy:
        episodes, space = setting.episodes, setting.action_space
        reading, categories = (Reading(), {}) if episodes is None else (episodes.reading, episodes.categories)
        observed = columns_by_name(setting.observation_space, reading, categories)
        columns = reading.of("action")
        columns = columns[:1] if columns and columns[0].kind == "one-hot rows" else columns
        entries = [
            Entry(column, labels_of(column, categories), space.inferred and column.kind == "numbered labels")
            for column in columns
        ]
        answers = Answers(space, entries or [Entry(Column("action", "action", shape=space.shape), None)])
        actions = {"action", "logged_action", *(column.name.strip() for column in columns)}

        def named(observations: Any, remembered: Mapping[str, Any]) -> Columns:
            return _Seen(observed(to_numpy(observations)), remembered, actions)

        if not self.memory or self.remember is None:
            caller, memory = Caller(self.function, lambda observations: named(observations, {})), None
        else:
            own = NamedMemory(self.memory, self.remember, named, answers.written)
            caller, memory = Caller(self.function, lambda pair: own.columns(*pair)), own.memory
        return policy_from(caller, setting, answers.distribution, memory=memory, word=answers.written)


class _Seen(Columns):
    """The observation's columns and the memory's."""

    def __init__(self, observed: Columns, remembered: Mapping[str, Any], actions: set[str]) -> None:
        if both := sorted(observed.keys() & remembered.keys()):
            raise InputError(f"The memory's {both[0]!r} is also a column of the observation. Give it another name.")
        super().__init__({**observed, **remembered})
        self._observed, self._actions = observed, actions

    def __missing__(self, key: Any) -> Any:
        for columns in (self._observed, Columns(self)):
            if (found := columns.get(key)) is not None:
                return found
        if key in self._actions:
            raise InputError(
                f"The policy asks for the column {key!r}, which is the logged action. To change that action, declare "
                "it: Named(lambda columns, logged_action: 0.9 * logged_action)."
            )
        return super().__missing__(key)


def warn_if_key_order_matters(policy: object, setting: Setting) -> None:
    """Warn if a policy finds columns by position, and only the order of a JSON object's keys put them there."""
    if setting.episodes is None or not setting.episodes.reading.by_key_order or isinstance(policy, Policy):
        return
    if callable(policy) or isinstance(policy, Function | Recurrent | Exported | StableBaselines | Table):
        names = [column.name for column in setting.episodes.reading.of("observation")]
        warnings.warn(
            "The policy sees the observation's columns by position, in the order of the first record's keys, which "
            "another writer may change. Write it with Named, or check this order and state it: "
            f"{mapping(observation=names)}.",
            ReadingWarning,
            stacklevel=2,
        )
