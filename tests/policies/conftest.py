import numpy as np
import pytest

from qmmr_torch.data.episodes import Episodes


@pytest.fixture
def logs():
    """One-step episodes with random actions from a Gymnasium space."""

    def build(action_space, observation_space=None, observations=None, rows=6):
        if observations is None:
            observations = np.random.default_rng(0).normal(size=(rows, 3)).astype(np.float32)
        rows = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
        action_space.seed(0)
        return Episodes.from_transitions(
            observations=observations,
            actions=np.array([action_space.sample() for _ in range(rows)]),
            rewards=np.zeros(rows),
            terminated=np.ones(rows, bool),
            truncated=np.zeros(rows, bool),
            observation_space=observation_space,
            action_space=action_space,
        )

    return build
