import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from tests.evaluation.worlds import SMALL, flat, leaning, walk, walk_logs


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 6}, "longer than the longest episode"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"discount": 1.1}, "discount must be"),
        ({"discount": float("nan")}, "discount must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"reward_range": (0, 1)}, r"the reward at row \d+"),
        ({"reward_range": (1, 0)}, "highest"),
        ({"reward_range": 3}, "reward_range must be"),
        ({"discriminator": qmmr.Neural}, "must be an instance"),
        ({"discriminator": [SMALL] * 2}, "2 discriminators for a horizon of 5"),
        ({"solver": "exact"}, "must be an instance"),
        ({"stationary": "no"}, "True or False"),
        ({"seed": -1}, "seed must be"),
        ({"device": "abacus"}, "cannot be used here"),
        ({"distributed": True}, "init_process_group"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(walk_logs(20), leaning(0.5), **settings)


@pytest.mark.parametrize(
    "build",
    [
        lambda: qmmr.Neural(units=0),
        lambda: qmmr.Neural(body=print),
        lambda: qmmr.ProjectedGradient(penalty=0),
        lambda: qmmr.ProjectedGradient(penalty="best"),
        lambda: qmmr.ProjectedGradient(budget=0.5),
        lambda: qmmr.ProjectedGradient(steps=0),
        lambda: qmmr.evaluate("logs.npz", leaning(0.5)),
        lambda: qmmr.evaluate(walk_logs(5).select([]), leaning(0.5)),
        lambda: qmmr.compare(walk_logs(5), [leaning(0.5)]),
        lambda: qmmr.compare(walk_logs(5), {}),
    ],
)
def test_bad_arguments_are_refused(build):
    with pytest.raises(qmmr.InputError):
        build()


@pytest.mark.parametrize("seed", range(24))
def test_odd_but_valid_logs_give_a_finite_answer(seed):
    random = np.random.default_rng(seed)
    count, horizon = random.choice([1, 2, 7, 60]), random.choice([1, 2, 6])
    states, actions, rewards = walk(count, horizon, random.choice([0.5, 1.0]), seed)
    states = [
        states,
        states * 0,
        states.round().astype(int),
        np.tile(states, 300),
        states.astype(np.float16),
        states > 0,
    ][seed % 6]
    rewards, lengths = rewards * random.choice([0, 1]), random.integers(1, horizon + 1, count)
    following = states[:, 1:] if random.random() < 0.5 else None
    episodes = flat(states[:, :-1], actions, rewards, lengths, random.random(count) < 0.5, following)
    result = qmmr.evaluate(
        episodes,
        leaning(0.7),
        discriminator=SMALL,
        discount=random.choice([0, 0.5, 1]),
        stationary=seed % 4 == 3 and following is not None,
    )
    assert torch.isfinite(result.weights).all()
    assert result.interval[0] <= result.estimate <= result.interval[1]
    assert result.reliable == (not result.warnings)
    assert count >= 30 or not result.reliable
