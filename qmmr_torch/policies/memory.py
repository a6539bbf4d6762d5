"""What a policy remembers within an episode, and its course along logged episodes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations
from qmmr_torch.errors import InputError
from qmmr_torch.policies.randomness import seeded

Remembered = dict[str, Any]
"""A batch of memories: tensors `[B, ...]` by name."""


@dataclass(frozen=True, eq=False)
class Memory:
    """A policy that has one acts on pairs `(observations, remembered)` in place of observations.

    Attributes:
        start: each part of the memory at an episode's first step, on the CPU and without a batch axis.
        update: `(observations, remembered, actions, step)` to the next step's memory. Actions are coded as in the logs.
        nominal: the parts whose numbers only stand for labels.
    """

    start: dict[str, Tensor]
    update: Callable[[Observations, Remembered, Tensor, int], Remembered]
    nominal: frozenset[str] = frozenset()

    def initial(self, count: int) -> Remembered:
        """The memory of `count` new episodes."""
        return {name: part.expand(count, *part.shape) for name, part in self.start.items()}

    @torch.no_grad()
    def after(
        self, observations: Observations, remembered: Remembered, actions: Tensor, step: int, gaps: bool = False
    ) -> Remembered:
        """`update`, checked and on the CPU. With `gaps`, observations may hold NaN, and so may the memory."""
        parts = self.update(observations, remembered, actions, step)
        return {name: self._checked(name, parts[name].cpu(), len(actions), step, gaps) for name in self.start}

    def along(self, episodes: Episodes, batch_rows: int) -> Remembered:
        """`[steps + episodes, ...]`: the memory at each logged step, and then after each episode's last."""
        table = {name: part.clone() for name, part in self.initial(episodes.steps + len(episodes)).items()}
        with seeded(0):
            for running in episodes.at_level(0)[0].split(batch_rows):
                remembered = self.initial(len(running))
                for step in itertools.takewhile(lambda _: len(running), itertools.count()):  # noqa: B023
                    rows, goes_on = episodes.offsets[running] + step, episodes.lengths[running] > step + 1
                    seen, actions = episodes.observations_at(rows, "cpu"), episodes.actions[rows]
                    remembered = self.after(seen, remembered, actions, step, episodes.reading.has_gaps)
                    for name, part in remembered.items():
                        # A memory that starts as whole numbers need not stay so.
                        table[name] = table[name].to(torch.promote_types(table[name].dtype, part.dtype))
                        table[name][torch.where(goes_on, rows + 1, episodes.steps + running)] = part.to(table[name])
                    running, remembered = running[goes_on], {name: part[goes_on] for name, part in remembered.items()}
        return table

    def _checked(self, name: str, part: Tensor, batch: int, step: int, gaps: bool) -> Tensor:
        start, what = self.start[name], "memory" if name == "memory" else f"memory {name!r}"
        if part.shape[:1] != (batch,) or part.shape[1:].numel() != start.numel():
            raise InputError(
                f"At step {step}, remember gives the {what} the shape {list(part.shape)}. For {batch} states and a "
                f"start of shape {list(start.shape)} it must be {[batch, *start.shape]}."
            )
        part = part.reshape(batch, *start.shape)
        if part.is_floating_point():
            # Infinity or NaN may stand for "not yet", if the memory starts so.
            allowed = part.isfinite() | (part == start) | (part.isnan() & (start.isnan() | (gaps & start.isfinite())))
            if not bool(allowed.all()):
                count = int((~allowed).reshape(batch, -1).any(1).sum())
                raise InputError(
                    f"At step {step}, remember gives the {what} NaN or infinite values, for {count} of {batch} states."
                )
        return part


@dataclass(frozen=True, eq=False)
class CarriedMemory:
    """A memory that has joined the states, and which a model of the dynamics therefore need not predict.

    Attributes:
        episodes: the logs with the rest of the state, which policies without memory share.
        without: from a batch of states to that rest.
        after: `(states, actions, following, step)` to the next states, where `following` is their rest. Their memory
            comes from the policy's own `remember`, and lies on the device of the actions, which are coded as logged.
    """

    episodes: Episodes
    without: Callable[[Any], Observations]
    after: Callable[[Observations, Tensor, Observations, int], Observations]
