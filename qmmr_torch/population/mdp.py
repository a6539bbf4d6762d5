"""A known finite MDP: exact values and occupancies, and logs drawn from it. All in float64, on the CPU."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError
from qmmr_torch.policies.outputs import as_tensor, checked_probabilities


@dataclass(frozen=True, eq=False)
class FiniteMDP:
    """S states and A actions, where each pair has up to K outcomes. Build it with `from_arrays` or `from_gymnasium`.

    A policy is a table of probabilities, `[S, A]`, or `[steps, S, A]` if it depends on the step.
    """

    initial: Tensor  # [S]
    probabilities: Tensor  # [S, A, K], as are the next three
    next_states: Tensor
    rewards: Tensor
    terminated: Tensor

    @staticmethod
    def from_arrays(initial: Any, transitions: Any, rewards: Any, termination: Any = None) -> "FiniteMDP":
        """From `initial [S]`, `transitions [S, A, S]` and `rewards [S, A]` or `[S, A, S]`.

        `termination` is the probability that a step ends the episode: `[S]` by the state it enters, `[S, A]` or
        `[S, A, S]`.
        """
        transitions = as_real(transitions, "transitions")
        if transitions.ndim != 3 or transitions.shape[0] != transitions.shape[2] or not transitions.numel():
            raise InputError(f"transitions must be [states, actions, states], not {list(transitions.shape)}.")
        transitions = checked_probabilities(
            transitions, "The transitions", lambda row: f"(state, action) = {divmod(row, transitions.shape[1])}"
        )
        rewards = _by_transition(rewards, "rewards", transitions, (2, 3))
        ending = torch.zeros_like(transitions)
        if termination is not None:
            ending = _by_transition(termination, "termination", transitions, (1, 2, 3))
        if bool(((ending < 0) | (ending > 1)).any()):
            raise InputError("termination must hold flags, or probabilities from 0 to 1.")
        outcomes = torch.cat([transitions * (1 - ending), transitions * ending], -1)
        probabilities, which = outcomes.topk(int((outcomes > 0).sum(-1).max()))
        states = len(transitions)
        next_states = which % states
        return FiniteMDP(
            _initial(initial, states), probabilities, next_states, rewards.gather(-1, next_states), which >= states
        )

    @staticmethod
    def from_gymnasium(environment: Any) -> "FiniteMDP":
        """From the table `P` of a toy-text environment, such as FrozenLake or Taxi. Wrappers are ignored."""
        core = getattr(environment, "unwrapped", environment)
        if not hasattr(core, "P") or not hasattr(core, "initial_state_distrib"):
            raise InputError(
                f"{type(core).__name__} has no table `P` and `initial_state_distrib`. Pass an environment such as "
                "gymnasium.make('FrozenLake-v1'), or use FiniteMDP.from_arrays."
            )
        if getattr(core, "fickle_passenger", False):
            raise InputError("Taxi's table `P` leaves out the fickle passenger, so it does not describe this task.")
        pairs = [[core.P[state][action] for action in range(len(core.P[state]))] for state in range(len(core.P))]
        width = max(len(outcomes) for row in pairs for outcomes in row)
        padded = [[[*outcomes, *[(0, 0, 0, 0)] * (width - len(outcomes))] for outcomes in row] for row in pairs]
        probabilities, next_states, rewards, terminated = as_real(padded, "The table P").unbind(-1)
        probabilities = checked_probabilities(probabilities, "The first entries of the table P")
        initial = _initial(core.initial_state_distrib, len(pairs))
        return FiniteMDP(initial, probabilities, next_states.long(), rewards, terminated.bool())

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.probabilities.shape[0], self.probabilities.shape[1]

    @cached_property
    def mean_rewards(self) -> Tensor:
        """`[S, A]`."""
        return (self.probabilities * self.rewards).sum(-1)

    @cached_property
    def continuation(self) -> Tensor:
        """`[S, A, S]`: the probability of each next state with the episode still running, so rows may sum below 1."""
        dense = self.probabilities.new_zeros(*self.shape, self.shape[0])
        return dense.scatter_add_(-1, self.next_states, self.probabilities * ~self.terminated)

    def policy_table(self, policy: Any, horizon: int, name: str = "policy") -> Tensor:
        """The checked probabilities, `[horizon, S, A]`."""
        if not isinstance(horizon, int) or horizon < 1:
            raise InputError(f"horizon must be a whole number of at least 1, not {horizon!r}.")
        table = as_real(policy, name)
        if table.shape[-2:] != self.shape or table.ndim > 3 or (table.ndim == 3 and len(table) < horizon):
            raise InputError(
                f"The {name} must be a table {list(self.shape)} or {[horizon, *self.shape]}, not {list(table.shape)}."
            )
        table = checked_probabilities(table, f"The {name}'s entries")
        return table[:horizon] if table.ndim == 3 else table.expand(horizon, *self.shape)

    def q_values(self, policy: Any, horizon: int, discount: float = 1.0) -> Tensor:
        """`[horizon, S, A]`: Q^π at each step."""
        values, levels = torch.zeros_like(self.initial), []
        for table in self.policy_table(policy, horizon).flip(0):
            levels.append(self.mean_rewards + discount * self.continuation @ values)
            values = (table * levels[-1]).sum(-1)
        return torch.stack(levels[::-1])

    def value(self, policy: Any, horizon: int, discount: float = 1.0) -> float:
        """J(π), the expected return over `horizon` steps."""
        first = self.policy_table(policy, horizon)[0]
        return float(self.initial @ (first * self.q_values(policy, horizon, discount)[0]).sum(-1))

    def occupancies(self, policy: Any, horizon: int) -> Tensor:
        """`[horizon, S, A]`: d_h^π. A level sums to the probability that the episode is still running."""
        states, levels = self.initial, []
        for table in self.policy_table(policy, horizon):
            levels.append(states[:, None] * table)
            states = levels[-1].flatten() @ self.continuation.flatten(0, 1)
        return torch.stack(levels)

    def reachable(self, horizon: int) -> Tensor:
        """`[horizon, S]` bool: the states that some policy can be in at each step, the paper's S_h."""
        leads_to, levels = (self.continuation > 0).any(1), [self.initial > 0]
        for _ in range(horizon - 1):
            levels.append(leads_to[levels[-1]].any(0))
        return torch.stack(levels)

    def sample(self, policy: Any, episodes: int, horizon: int, seed: int = 0) -> Episodes:
        """Log `episodes` episodes of the policy, cut after `horizon` steps."""
        if not isinstance(episodes, int) or episodes < 1:
            raise InputError(f"episodes must be a whole number of at least 1, not {episodes!r}.")
        generator = torch.Generator("cpu").manual_seed(seed)

        def draw(probabilities: Tensor) -> Tensor:
            cumulative = probabilities.cumsum(-1)
            levels = torch.rand((len(cumulative), 1), generator=generator, device="cpu", dtype=torch.float64)
            return torch.searchsorted(cumulative, (1 - levels) * cumulative[:, -1:])[:, 0]

        current = draw(self.initial.expand(episodes, -1))
        running, steps = torch.arange(episodes, device="cpu", dtype=torch.int64), []
        for table in self.policy_table(policy, horizon):
            states = current[running]
            actions = draw(table[states])
            outcome = states, actions, draw(self.probabilities[states, actions])
            steps.append((running, states, actions, self.rewards[outcome], table[states, actions].log()))
            current[running] = self.next_states[outcome]
            running = running[~self.terminated[outcome]]
        owners, *columns = (torch.cat(column) for column in zip(*steps, strict=True))
        order = owners.argsort(stable=True)
        states, actions, rewards, log_prob = (column[order] for column in columns)
        return Episodes(
            observations=states,
            actions=actions,
            rewards=rewards,
            lengths=owners.bincount(),
            terminated=torch.ones_like(current, dtype=torch.bool).index_fill_(0, running, False),
            observation_space=Space((), self.shape[:1]),
            action_space=Space((), self.shape[1:]),
            behavior_log_prob=log_prob,
            final_observations=current,
        )


def as_real(numbers: Any, name: str) -> Tensor:
    """A finite float64 copy on the CPU."""
    values = as_tensor(numbers, name).to("cpu", torch.float64, copy=True)
    if not bool(values.isfinite().all()):
        raise InputError(f"{name} holds NaN or infinity at {(~values.isfinite()).nonzero()[0].tolist()}.")
    return values


def _initial(initial: Any, states: int) -> Tensor:
    initial = as_real(initial, "initial")
    if initial.shape != (states,):
        raise InputError(f"initial must hold one probability for each of {states} states, not {list(initial.shape)}.")
    return checked_probabilities(initial, "The initial values")


def _by_transition(numbers: Any, name: str, transitions: Tensor, dimensions: tuple[int, ...]) -> Tensor:
    values = as_real(numbers, name)
    shapes = [transitions.shape[:count] for count in dimensions]
    if values.shape not in shapes:
        wanted = " or ".join(str(list(shape)) for shape in shapes)
        raise InputError(f"{name} must have shape {wanted}, not {list(values.shape)}.")
    return (values[..., None] if values.ndim == 2 else values).expand_as(transitions)
