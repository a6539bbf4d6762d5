"""Logged episodes, stored flat: one row a step, episode after episode."""

import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data import description, naming
from qmmr_torch.data.alignment import reset_warnings, shift_warnings
from qmmr_torch.data.arrays import CHUNK_ENTRIES, arrange, as_column, as_flags, from_tensor, rows_as_list
from qmmr_torch.data.assembly import checked_fields, lengths_between, shapes_of
from qmmr_torch.data.chaining import chain_warnings, follows_on
from qmmr_torch.data.dependence import Values
from qmmr_torch.data.layouts import as_layout
from qmmr_torch.data.reading import Reading, ReadingWarning
from qmmr_torch.data.sampling import first_part
from qmmr_torch.data.spaces import Layout, Observations, Space, map_leaves
from qmmr_torch.data.storage import EPISODE_FIELDS, STEP_FIELDS, write_fields
from qmmr_torch.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Episodes:
    """Episodes of any lengths, as CPU tensors. Build them with `from_transitions`, `load` or `collect`.

    Attributes:
        observations, actions, rewards, behavior_log_prob: [steps, ...], with the types they were logged in.
        lengths: [episodes] int64. It is 0 for an episode that was lost in its first step, and has only a final state.
        terminated: [episodes] bool. An episode that did not terminate was cut, and its future is unknown.
        final_observations: [episodes, ...], the state after each episode's last step, where `has_final_state` says so.
        source_rows: [steps], each row's position in the user's table, if the reader reordered or dropped rows.
        categories: each text column's labels, in the order of their codes.
        target_probabilities: [steps, actions], the target policy's probabilities, if the logs have them.
        action_masks: [steps, actions] bool, the actions that were allowed, if the logs have them.
        clusters: [episodes] int64. Episodes with one code are not independent. The codes need not be consecutive.
        weights: [episodes] float64, how many episodes each stands for, as given.
        episode_ids, first_lines: [episodes] int64, for `episode_name`.
        reading: how the logs were read, for `describe`.
        reading_warnings: signs that the logs were misread. Each makes a result unreliable.
        lost: [episodes] bool, for censored logs: those that were lost before an outcome, and so are truncated.
        final_known: [episodes] bool, if only some of the final observations are real. See `has_final_state`.
        final_step: if final states come from logged rows, the rest of those rows by field, each [episodes, ...].
            "acted" says whose "actions" are logged ones.
        covariates: [steps, entries] in `covariate_space`: part of the estimator's state, and unseen by the policy.
    """

    observations: Observations
    actions: Tensor
    rewards: Tensor
    lengths: Tensor
    terminated: Tensor
    observation_space: Layout
    action_space: Space
    behavior_log_prob: Tensor | None = None
    final_observations: "Observations | None" = None
    source_rows: Tensor | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    target_probabilities: Tensor | None = None
    action_masks: Tensor | None = None
    clusters: Tensor | None = None
    weights: Tensor | None = None
    episode_ids: Tensor | None = None
    first_lines: Tensor | None = None
    reading: Reading = field(default_factory=Reading)
    reading_warnings: tuple[str, ...] = ()
    lost: Tensor | None = None
    final_known: Tensor | None = None
    final_step: dict[str, Tensor] | None = None
    covariates: Tensor | None = None
    covariate_space: Space | None = None

    @staticmethod
    def from_transitions(
        observations: Any,
        actions: Any,
        rewards: Any,
        terminated: Any,
        truncated: Any,
        next_observations: Any = None,
        behavior_log_prob: Any = None,
        observation_space: Any = None,
        action_space: Any = None,
        *,
        clusters: Any = None,
        weights: Any = None,
    ) -> "Episodes":
        """Check flat arrays or lists, one row a step, and split them into episodes at their end flags.

        A step with both flags terminated; an unfinished last episode was cut. Integers are categories unless a space
        (Gymnasium's or a `Space`) says otherwise. The episodes share memory with the arrays and never write to them.

        `clusters` labels the episodes that are not independent, such as one user's, and `weights` says how many
        episodes a logged one stands for. Each has one value a step, constant within an episode, or one an episode.
        """
        rewards = as_column(rewards, "rewards")
        steps = len(rewards)
        terminated = as_flags(terminated, "terminated", steps)
        lengths = lengths_between(terminated | as_flags(truncated, "truncated", steps))
        lasts = lengths.cumsum() - 1
        layout = None if observation_space is None else as_layout(observation_space)
        actions = rows_as_list(actions, steps, action_space)
        observations = arrange(rows_as_list(observations, steps, observation_space), layout, "observations", steps)
        final_observations, doubts = None, []
        if next_observations is not None:
            next_observations = rows_as_list(next_observations, steps, observation_space)
            next_observations = arrange(
                next_observations, layout or shapes_of(observations), "next_observations", steps
            )
            doubts = chain_warnings(follows_on(observations, next_observations), lengths, "row {}".format)
            final_observations = map_leaves(lambda leaf: leaf[lasts], next_observations)
        fields = checked_fields(
            observations,
            actions,
            rewards,
            lengths,
            terminated[lasts],
            final_observations=final_observations,
            behavior_log_prob=behavior_log_prob,
            observation_space=layout,
            action_space=action_space,
            clusters=clusters,
            weights=weights,
        )
        values = Values.of(fields)
        for doubt in [] if doubts else reset_warnings(values, "row {}".format) or shift_warnings(values):
            doubts.append(f"{doubt} Those are settings of load, which takes these arrays as a dict.")
        for doubt in doubts:
            warnings.warn(doubt, ReadingWarning, stacklevel=2)
        return Episodes(**fields, reading_warnings=tuple(doubts))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, atomically and without pickle, that `load` reads back."""
        write_fields(vars(self), path)

    def describe(self, short: bool = False) -> str:
        """How the logs were read: the episodes, each column's role and type, the labels' codes, and any warnings.

        The `short` form has a few lines, and no warnings.
        """
        clusters, weights = (None if each is None else each.numpy() for each in (self.clusters, self.weights))
        lines = [
            description.overview(self.lengths.numpy(), int(self.terminated.sum()), self.lost_count, clusters, weights)
        ]
        form = description.short_form if short else description.long_form
        lines += form(self.reading, self.categories, self.observation_space, self.action_space)
        return "\n".join(lines if short else lines + [f"Warning: {warning}" for warning in self.reading_warnings])

    def episode_name(self, index: int) -> str:
        """An episode as its source knows it, such as "episode 'u17' (line 104)". Without an id, `index` stands in."""
        index = int(index)
        name = str(index if self.episode_ids is None else int(self.episode_ids[index]))
        if self.episode_ids is not None and self.reading.episode_labels:
            name = repr(self.reading.episode_labels[int(name)])
        if self.first_lines is None:
            return f"episode {name}"
        return f"episode {name} ({self.reading.unit} {int(self.first_lines[index])})"

    def split(self, share: float, *, seed: int = 0) -> tuple["Episodes", "Episodes"]:
        """Two random parts, the first with about `share` of the episodes. No cluster is divided between them.

        Fit a policy on one part and evaluate it on the other: a policy that has seen the rewards looks too good.
        """
        first = first_part(np.arange(len(self)) if self.clusters is None else self.clusters.numpy(), share, seed)
        return self.select(first), self.select(~first)

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"Episodes({len(self):,} episodes, {self.steps:,} steps, {int(self.terminated.sum()):,} terminated)"

    @property
    def steps(self) -> int:
        """The number of logged steps in all episodes."""
        return len(self.rewards)

    @cached_property
    def offsets(self) -> Tensor:
        """Each episode's first row, [episodes] int64."""
        return self.lengths.cumsum(0) - self.lengths

    @property
    def lost_count(self) -> int:
        """The number of episodes that were lost before an outcome."""
        return 0 if self.lost is None else int(self.lost.sum())

    @property
    def has_final_state(self) -> Tensor:
        """[episodes] bool: whether `final_observations` holds the state after an episode's last step."""
        known = self.final_observations is not None
        return self.final_known if known and self.final_known is not None else torch.full_like(self.terminated, known)

    @property
    def reward_name(self) -> str:
        """The name of the reward's column."""
        return next((column.name.strip() for column in self.reading.of("reward")), "reward")

    @property
    def entry_names(self) -> list[str]:
        """A name for each entry of the flattened observation: its column's, or else its place."""
        return naming.entry_names(self.observation_space, self.reading)

    def columns(self, observations: "Observations | None" = None) -> naming.Columns:
        """A batch of observations, by default the logged ones, as NumPy arrays by name, with labels as text."""
        arrays = map_leaves(from_tensor, self.observations if observations is None else observations)
        return naming.columns_by_name(self.observation_space, self.reading, self.categories)(arrays)

    def logged_actions(self, actions: Tensor) -> Tensor:
        """Actions as the logs wrote them, if the reader gave codes to one-hot rows or to numbers such as 10 and 15."""
        return naming.as_logged(actions, self.action_space, self.reading, self.categories)

    def first_observations(self) -> Observations:
        """Each episode's first state, [episodes, ...], also if it was lost there."""
        firsts, empty = self.observations_at(self.offsets.clamp(max=self.steps - 1), "cpu"), self.lengths == 0
        if self.final_observations is None:
            return firsts
        return map_leaves(
            lambda first, final: first.index_put((empty,), final[empty].to(first.dtype)),
            firsts,
            self.final_observations,
        )

    def returns(self, horizon: int | None = None, discount: float = 1.0) -> Tensor:
        """Each episode's discounted sum of the rewards logged in its first `horizon` steps, [episodes] float64."""
        totals = torch.zeros(len(self), dtype=torch.float64, device="cpu")
        for first in range(0, self.steps, CHUNK_ENTRIES):
            rewards = self.rewards[first : first + CHUNK_ENTRIES].double()
            rows = torch.arange(first, first + len(rewards), dtype=torch.int64, device="cpu")
            episodes = torch.searchsorted(self.offsets, rows, right=True) - 1
            steps = rows - self.offsets[episodes]
            rewards = rewards * discount ** steps.double()
            totals.index_add_(0, episodes, rewards if horizon is None else rewards * (steps < horizon))
        return totals

    def at_level(self, step: int) -> tuple[Tensor, Tensor]:
        """The episodes that have a 0-based `step`, in ascending order, and the row of that step in each."""
        episodes = (self.lengths > step).nonzero()[:, 0]
        return episodes, self.offsets[episodes] + step

    def observations_at(self, rows: Tensor, device: torch.device | str) -> Observations:
        """Gather the observations of some rows and move them to `device`."""
        rows = rows.cpu()
        return map_leaves(lambda leaf: move(leaf.index_select(0, rows), device), self.observations)

    def select(self, episode_indices: Any) -> "Episodes":
        """Keep the episodes that indices, a mask or a slice pick. Consecutive episodes are not copied."""
        if isinstance(episode_indices, Tensor):
            episode_indices = episode_indices.numpy(force=True)
        try:
            picked = np.atleast_1d(np.arange(len(self))[episode_indices])
        except IndexError as error:
            raise InputError(f"Cannot select these from {len(self):,} episodes: {error}.") from error
        lengths, offsets = self.lengths.numpy()[picked], self.offsets.numpy()[picked]
        rows: slice | Tensor
        if len(picked) and (np.diff(picked) == 1).all():
            rows = slice(int(offsets[0]), int(offsets[-1] + lengths[-1]))
        else:
            rows = torch.from_numpy(np.arange(lengths.sum()) + np.repeat(offsets - lengths.cumsum() + lengths, lengths))

        def take(names: tuple[str, ...], index: slice | Tensor) -> dict[str, Any]:
            present = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
            return map_leaves(lambda leaf: leaf[index], present)

        return replace(self, **take(STEP_FIELDS, rows), **take(EPISODE_FIELDS, torch.from_numpy(picked)))


def move(tensor: Tensor, device: torch.device | str) -> Tensor:
    """To `device`, in the same type unless that is float64 and the device has none."""
    narrow = tensor.dtype == torch.float64 and torch.device(device).type == "mps"
    return (tensor.float() if narrow else tensor).to(device)


def assemble(*arrays: Any, **options: Any) -> Episodes:
    """Check logs whose episode boundaries are known. The arguments are those of `assembly.checked_fields`."""
    return Episodes(**checked_fields(*arrays, **options))
