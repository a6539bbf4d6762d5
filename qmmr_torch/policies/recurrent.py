"""A policy with memory, written with tensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller
from qmmr_torch.policies.code import policy_from
from qmmr_torch.policies.memory import Memory, Remembered
from qmmr_torch.policies.outputs import as_tensor


@dataclass(frozen=True, eq=False)
class Recurrent(Adapter):
    """A policy that remembers earlier steps of its episode: a counter, a frame stack, a GRU or an LSTM.

    The memory is run along each logged episode with the logged actions, and joins the estimator's state.

    Attributes:
        act: `act(observations, memory)` gives a distribution over actions. It may declare `step` and `logged_action`.
        start: `[m]`, the memory at an episode's first step.
        remember: `remember(memory, observations, actions)` gives the next step's memory, `[B, m]`, from this step's
            and from the actions that were taken, as they were logged. It may declare `step`.
    """

    act: Callable[..., Any]
    start: Any
    remember: Callable[..., Any]

    def __post_init__(self) -> None:
        for name in ("act", "remember"):
            if not callable(given := getattr(self, name)):
                raise InputError(f"Recurrent(act, start, remember) needs a function as {name}, not {given!r:.60}.")
        self._start()

    def bind(self, setting: Setting) -> Policy:
        act = Caller(self.act, lambda pair: (pair[0], pair[1]["memory"]), setting.has_columns, spread=True)
        remember = Caller(self.remember, has_columns=setting.has_columns, spread=True, name="The policy's remember")

        def update(observations: Observations, remembered: Remembered, actions: Tensor, step: int) -> Remembered:
            output = remember((remembered["memory"], observations, setting.as_logged(actions)), step)
            if isinstance(output, tuple):
                raise InputError(
                    f"At step {step}, remember returns {len(output)} things. Return the memory alone, with its parts "
                    "joined by torch.cat(parts, 1)."
                )
            return {"memory": as_tensor(output, f"The memory that remember gives at step {step}")}

        return policy_from(act, setting, _distribution, memory=Memory({"memory": self._start()}, update))

    def _start(self) -> Tensor:
        start = torch.atleast_1d(as_tensor(self.start, "Recurrent's start").cpu())
        if not start.numel():
            raise InputError("Recurrent's start is empty. A policy without memory needs no Recurrent.")
        plain = start.is_floating_point() and not isinstance(self.start, Tensor | np.ndarray)
        return start.to(torch.float32) if plain else start.clone()


def _distribution(output: Any, batch: int, step: int) -> Any:
    if not isinstance(output, torch.distributions.Distribution):
        raise InputError(
            f"At step {step}, Recurrent's act returns a {type(output).__name__}. It must return only a distribution, "
            "such as Categorical(logits=...) or qmmr_torch.policies.Deterministic(actions)."
        )
    return output
