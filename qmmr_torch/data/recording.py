"""Record the episodes of a loop that the user runs."""

import copy
from typing import Any, SupportsFloat

import gymnasium as gym

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.options import Options
from qmmr_torch.errors import InputError


class Recorder(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Keeps every step that passes through it; `episodes()` returns them.

    Make it the outermost wrapper, so that it sees the observations that the policy sees.
    """

    def __init__(self, env: gym.Env) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(f"Recorder wraps one Gymnasium Env, not a {type(env).__name__}. Use collect for others.")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._log: list[dict[str, Any]] = []
        self._running = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode. One that was still running counts as cut."""
        observation, info = self.env.reset(seed=seed, options=options)
        # Copied, because environments and agents reuse their buffers.
        self._log.append(
            {"observations": [copy.deepcopy(observation)], "actions": [], "rewards": [], "terminated": False}
        )
        self._running = True
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take and record one step."""
        if not self._running:
            raise InputError("No episode is running: call reset() first, and again after each episode's end.")
        taken = copy.deepcopy(action)
        observation, reward, terminated, truncated, info = self.env.step(action)
        episode = self._log[-1]
        episode["observations"].append(copy.deepcopy(observation))
        episode["actions"].append(taken)
        episode["rewards"].append(copy.copy(reward))
        episode["terminated"] = bool(terminated)
        self._running = not (terminated or truncated)
        return observation, reward, terminated, truncated, info

    def episodes(self) -> Episodes:
        """The episodes so far; the running one counts as cut."""
        options = Options(observation_space=self.observation_space, action_space=self.action_space)
        return read_episode_list([episode for episode in self._log if episode["rewards"]], options)
