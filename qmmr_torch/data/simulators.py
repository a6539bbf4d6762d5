"""Environments of any kind behind one interface: start a wave of episodes together, and step those still running."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from qmmr_torch.data.layouts import as_layout
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.errors import InputError

NATIVE_WIDTH = 4096  # episodes in a wave of an environment that is vectorized itself
MAX_COPIES = 64
COPIES_BYTES = 256 << 20


class Outcome(NamedTuple):
    """What one step did to the running episodes; an ended episode's observation is its final one."""

    observations: Any
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


class Copies:
    """Ordinary environments side by side. One whose episode has ended is left alone until the next wave."""

    def __init__(self, envs: list[gym.Env]) -> None:
        self.envs, self.width = envs, len(envs)
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space
        self.layout = as_layout(self.observation_space)

    def reset(self, count: int, seed: int | None) -> Any:
        seeds = [None if seed is None else seed + index for index in range(count)]
        return self._batch([env.reset(seed=own)[0] for env, own in zip(self.envs, seeds, strict=False)])

    def step(self, running: np.ndarray, actions: np.ndarray) -> Outcome:
        items = actions.tolist() if isinstance(self.action_space, gym.spaces.Discrete) else actions
        results = [self.envs[index].step(action) for index, action in zip(running, items, strict=True)]
        observations, rewards, terminated, truncated, _ = zip(*results, strict=True)
        return Outcome(
            self._batch(observations),
            np.array(rewards, np.float64).reshape(len(running)),
            np.array(terminated, bool).reshape(len(running)),
            np.array(truncated, bool).reshape(len(running)),
        )

    def _batch(self, observations: Any) -> Any:
        return map_leaves(_as_one_array, self.layout, _stacked(self.observation_space, observations))


class Vector:
    """A vector environment in any autoreset mode. What a slot does after its episode has ended is ignored."""

    def __init__(self, env: VectorEnv) -> None:
        self.env, self.width = env, env.num_envs
        self.observation_space, self.action_space = env.single_observation_space, env.single_action_space
        self.layout = as_layout(self.observation_space)
        # The attribute comes first, because vector environments of one class can share their metadata.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self.actions: np.ndarray | None = None

    def reset(self, count: int, seed: int | None) -> Any:
        return self._rows(self.env.reset(seed=seed)[0], np.arange(count))

    def step(self, running: np.ndarray, actions: np.ndarray) -> Outcome:
        if self.actions is None:
            self.actions = np.repeat(actions[:1], self.width, axis=0)
        self.actions[running] = actions  # idle slots repeat an action that is known to be valid
        batch = tuple(self.actions.T) if isinstance(self.action_space, gym.spaces.Tuple) else self.actions
        observations, rewards, terminated, truncated, info = self.env.step(batch)
        terminated, truncated = np.asarray(terminated, bool), np.asarray(truncated, bool)
        outcome = Outcome(
            self._rows(observations, running), np.asarray(rewards)[running], terminated[running], truncated[running]
        )
        ended = terminated | truncated
        if self.mode == AutoresetMode.SAME_STEP and ended[running].any():
            slots = running[ended[running]]
            finals = [info[slot]["final_obs"] if isinstance(info, list) else info["final_obs"][slot] for slot in slots]
            stacked = self._rows(_stacked(self.observation_space, finals), np.arange(len(slots)))
            map_leaves(lambda leaf, final: leaf.__setitem__(ended[running], final), outcome.observations, stacked)
        elif self.mode == AutoresetMode.DISABLED and ended.any():
            self.env.reset(options={"reset_mask": ended})
        return outcome

    def _rows(self, observations: Any, rows: np.ndarray) -> Any:
        return map_leaves(lambda space, batch: _as_one_array(space, batch)[rows], self.layout, observations)


@contextmanager
def simulator_for(env: Any, episodes: int, horizon: int | None) -> Iterator[Copies | Vector]:
    """Wrap the caller's environment, which stays open, or make (and then close) those of a registered id."""
    with ExitStack() as stack:
        if isinstance(env, VectorEnv):
            yield Vector(env)
        elif isinstance(env, gym.Env):
            yield Copies([env])
        elif isinstance(env, str):
            yield _make(env, episodes, horizon, stack)
        else:
            raise InputError(f"collect needs a Gymnasium id, Env or VectorEnv, but got a {type(env).__name__}.")


def _make(name: str, episodes: int, horizon: int | None, stack: ExitStack) -> Copies | Vector:
    # The horizon takes the place of the registered time limit, which would otherwise cut episodes short of it.
    limit: dict[str, Any] = {} if horizon is None else {"max_episode_steps": horizon}
    try:
        first = stack.enter_context(gym.make(name, **limit))
    except (gym.error.Error, ImportError, ValueError) as error:
        raise InputError(f"Cannot make the environment {name!r}: {error}") from error
    spec = first.unwrapped.spec
    # Another library's vector version may be another task: that of ale-py stacks frames and clips rewards.
    own_vector_version = spec is not None and str(spec.vector_entry_point).startswith("gymnasium.envs.")
    if spec is not None and own_vector_version and not gym.spec(spec.id).additional_wrappers:
        native = gym.make_vec(spec.id, min(episodes, NATIVE_WIDTH), "vector_entry_point", **limit)
        stack.callback(native.close)
        return Vector(native)
    copies = min(episodes, MAX_COPIES, COPIES_BYTES // (1 + _array_bytes(first.unwrapped, depth=3)))
    return Copies([first, *(stack.enter_context(gym.make(name, **limit)) for _ in range(copies - 1))])


def _array_bytes(value: Any, depth: int) -> int:
    """The size of the arrays that an environment holds: some keep a whole transition table in every copy."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = getattr(value, "__dict__", {}).values() if depth else ()
    return sum(_array_bytes(part, depth - 1) for part in parts)


def _stacked(space: gym.Space, observations: Any) -> Any:
    try:
        batch: Any = create_empty_array(space, len(observations))
        return concatenate(space, observations, batch)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"The environment's observations do not fit its space {space}: {error}") from error


def _as_one_array(_: Any, batch: Any) -> np.ndarray:
    """Gymnasium batches a Tuple of Discrete spaces column by column."""
    return np.stack(batch, axis=1) if isinstance(batch, tuple) else np.asarray(batch)
