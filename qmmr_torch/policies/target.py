"""The target policy as the estimators see it: finite mixtures of actions, checked, on the chosen device."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor
from torch.distributions import Distribution

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Setting
from qmmr_torch.policies.distributions import Deterministic, NoDensity, first_codes
from qmmr_torch.policies.integration import all_probabilities, log_density
from qmmr_torch.policies.noise import Noise, hashed_seed
from qmmr_torch.policies.protocol import as_policy, seeded
from qmmr_torch.policies.sampling import choose, one_sample, weighted_samples
from qmmr_torch.policies.shaping import misfit

_MOST_ENUMERATED = 4096
_MOST_ENUMERATED_COMBINATIONS = 256

_Batches = Iterable[tuple[slice, Distribution]]


@dataclass(frozen=True)
class ActionMix:
    """What a policy does on a batch of B states: f(s, π) = Σ_j probabilities[:, j] · f(s, actions[:, j])."""

    actions: Tensor  # as logged. Exact: [1, A, *action shape], shared by all rows. Sampled: [B, m, *action shape]
    probabilities: Tensor  # [B, A] or [B, m]; rows sum to 1
    exact: bool


class Target:
    """Any accepted policy, bound to a dataset.

    `action_space` is that of the logs, unless it was only inferred from them and the policy has more actions. Then it
    is wider, and an estimator must use it in place of the logs' own. Actions that cannot be enumerated are represented
    by `samples` draws a state. A policy's memory must be part of the observations, as `levels.augmenting` makes it.

    Attributes:
        per_row: whether it acts only at logged rows. Row `steps + i` stands for the final state of episode i.
        uses_logged_action: whether it acts on the action that was logged in the row.
        of_state_alone: whether its action is known to follow from the state. An array by row may hide other inputs.
        final_states: `[episodes]` bool, the final states that are known and in which it can act.
        memory: for a policy with memory, how that part of the states goes on in a model's rollout. Otherwise None.
        doubts: warnings for the verdict, about the policy itself.
    """

    def __init__(
        self, policy: object, episodes: Episodes, *, seed: int = 0, device: torch.device | str = "cpu", samples: int = 8
    ) -> None:
        if samples < 1:
            raise InputError(f"samples must be at least 1, not {samples}.")
        self._policy = as_policy(policy, episodes.observation_space, episodes.action_space, episodes)
        if self._policy.memory is not None:
            raise InputError("This estimator cannot take a policy with memory.")
        self.action_space = space = self._policy.action_space
        self.step_dependent = self._policy.step_dependent
        self.per_row, self.uses_logged_action = self._policy.per_row, self._policy.uses_logged_action
        self.of_state_alone = not self.per_row
        self.memory, self.doubts = self._policy.carried, list(self._policy.doubts)
        self.final_states = episodes.has_final_state
        if self.per_row:
            self.final_states = self.final_states & (False if (known := self._policy.final_rows) is None else known)
        self.seed, self.device, self.samples = seed, torch.device(device), samples
        self._batch_rows = Setting(episodes.observation_space, space).batch_rows
        self._starts = first_codes(space, self.device)
        self._counts = self._starts.new_tensor(space.counts).view_as(self._starts) if space.choices else self._starts
        limit = _MOST_ENUMERATED if space.size == 1 else _MOST_ENUMERATED_COMBINATIONS
        self.exact = space.choices is not None and space.choices <= limit
        self._choices = space.enumerate(self.device).unsqueeze(0) if self.exact else None

    @torch.no_grad()
    def mix(
        self, observations: Observations, step: int, rows: Tensor | None = None, keys: Tensor | None = None
    ) -> ActionMix:
        """The policy's actions at `observations`, which are the flat `rows` of the logs, or None for other states.

        Samples depend on the seed and the step, and neither on the device nor on earlier calls. `keys`, `[B]` integers,
        tell a step's states apart: a state then gets the same samples in any batch. Without keys, samples depend on
        the batch, and are those by which a version 1 checkpoint knows its policy.
        """
        if not len(leaves(observations)[0]):
            return self._empty_mix()
        with seeded(self._seed_at(step)):
            batches = self._batches(observations, step, rows)
            return self._enumerated(batches, step) if self.exact else self._sampled(batches, step, keys)

    @torch.no_grad()
    def sample(self, observations: Observations, step: int, generator: torch.Generator) -> Tensor:
        """One action a state, `[B, *action shape]` as logged, at states that need not be in the logs.

        The randomness comes from the CPU `generator` alone, and is the same on every device. A policy that fails at
        these states, or that is given by logged row, raises `InputError`.
        """
        if not len(leaves(observations)[0]):
            return self._empty_mix().actions.flatten(0, 1)[:0]
        with seeded(int(torch.randint(2**62, (), generator=generator, device="cpu"))):
            batches = list(self._batches(observations, step, None))
            if self.exact and not all(isinstance(distribution, Deterministic) for _, distribution in batches):
                mix = self._enumerated(batches, step)
                return mix.actions[0, choose(mix.probabilities, 1, Noise())[0]]
            with _sampling_at(step):
                actions = self._join([one_sample(distribution, Noise()) for _, distribution in batches])
        return self._as_logged(actions, step)

    @torch.no_grad()
    def log_prob(self, observations: Observations, actions: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        """`[B]`: log π(actions | observations) for actions as logged. Raises `NoDensity` if there is none."""
        if self.uses_logged_action:
            raise NoDensity(
                "A policy that changes the logged action has no probabilities of its own, so importance ratios do not "
                "exist for it. Q-MMR and FQE do not need them."
            )
        if not len(actions):
            return torch.zeros(0, device=self.device, dtype=torch.float32)
        indices = actions.to(self.device).reshape(len(actions), *self.action_space.shape) - self._starts
        with seeded(self._seed_at(step)):
            batches = self._batches(observations, step, rows)
            values = self._join([log_density(distribution, indices[part]) for part, distribution in batches])
        if bool(values.isnan().any()):
            raise _not_finite(values.isnan(), step)
        return values

    def _empty_mix(self) -> ActionMix:
        """Many policies fail on a batch of no observations, so they are not asked."""
        actions = self._choices
        if actions is None:
            dtype = torch.int64 if self.action_space.choices else torch.float32
            actions = torch.zeros((0, 1, *self.action_space.shape), device=self.device, dtype=dtype)
        return ActionMix(actions, actions.new_zeros((0, actions.shape[1]), dtype=torch.float32), self.exact)

    def _enumerated(self, batches: _Batches, step: int) -> ActionMix:
        assert self._choices is not None
        probabilities = self._join([all_probabilities(each, self.action_space) for _, each in batches])
        totals = probabilities.sum(-1, keepdim=True)
        # The tolerance allows for a policy that computes in half precision.
        if not bool(((totals - 1).abs() < 0.02).all() & (probabilities >= 0).all()):
            if not bool(totals.isfinite().all()):
                raise _not_finite(~totals.isfinite(), step)
            if bool((probabilities < 0).any()):
                raise InputError(
                    f"The policy gives negative probabilities at step {step}. "
                    "Give log-probabilities or Q-values as Categorical(logits=...)."
                )
            raise self._out_of_range(step)
        return ActionMix(self._choices, (probabilities / totals).contiguous(), exact=True)

    def _sampled(self, batches: _Batches, step: int, keys: Tensor | None) -> ActionMix:
        parts = []
        for part, distribution in batches:
            noise = Noise(None if keys is None else keys[part], self._seed_at(step))
            with _sampling_at(step):
                samples, weights = weighted_samples(distribution, self.samples, noise)
            parts.append(samples.movedim(0, 1))
        actions = self._as_logged(self._join(parts), step)
        dtype = torch.float64 if actions.dtype == torch.float64 else torch.float32
        probabilities = torch.tensor(weights, device=self.device, dtype=dtype).expand(len(actions), -1)
        return ActionMix(actions, probabilities, exact=False)

    def _as_logged(self, actions: Tensor, step: int) -> Tensor:
        if self.action_space.choices is None:
            if not bool(actions.isfinite().all()):
                raise _not_finite(~actions.isfinite(), step)
        elif bool(((actions < 0) | (actions >= self._counts)).any()):
            raise self._out_of_range(step)
        return (actions + self._starts).contiguous()

    def _batches(self, observations: Observations, step: int, rows: Tensor | None) -> _Batches:
        count = len(leaves(observations)[0])
        for start in range(0, count, self._batch_rows):
            part = slice(start, start + self._batch_rows)
            batch = observations if count <= self._batch_rows else map_leaves(itemgetter(part), observations)
            yield part, self._policy(batch, step, None if rows is None else rows[part])

    def _join(self, parts: list[Tensor]) -> Tensor:
        joined = parts[0] if len(parts) == 1 else torch.cat(parts)
        if joined.is_floating_point() and joined.dtype != torch.float64:
            joined = joined.to(torch.float32)
        return joined.to(self.device)

    def _seed_at(self, step: int) -> int:
        return hashed_seed(f"target {self.seed} {step}")

    def _out_of_range(self, step: int) -> InputError:
        return misfit(
            f"at step {step} it chooses outside their range (a distribution counts from 0, whatever the first action)",
            self.action_space,
        )


@contextmanager
def _sampling_at(step: int) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"The policy's distribution cannot be sampled at step {step}: {error!r}") from error


def _not_finite(bad: Tensor, step: int) -> InputError:
    rows = bad.reshape(len(bad), -1).any(-1)
    return InputError(
        f"The policy gives NaN or infinite values at step {step}, for {int(rows.sum())} of {len(rows)} observations. "
        "Check its parameters, the scale of the observations, and that no row has all its actions masked."
    )
