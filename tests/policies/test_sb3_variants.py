"""Files of earlier versions, the algorithms of sb3-contrib, and action masks."""

import io
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from sb3_contrib import ARS, QRDQN, TQC, TRPO, MaskablePPO
from stable_baselines3 import PPO, TD3

from qmmr_torch import InputError, load
from qmmr_torch.policies import StableBaselines
from qmmr_torch.policies.target import Target
from tests.policies.test_sb3 import PIXELS, TORQUE, VECTOR, Noise, agent, chosen, observed

MASKS = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [0, 0, 1]] * 5, bool)


def rewrite_weights(path, rename):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    weights, buffer = torch.load(io.BytesIO(members["policy.pth"])), io.BytesIO()
    torch.save({rename(name): value for name, value in weights.items()}, buffer)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"policy.pth": buffer.getvalue()}).items():
            archive.writestr(name, content)


def test_a_file_of_version_1_loads_without_the_old_gym(logs, tmp_path, monkeypatch):
    old = pytest.importorskip("gym").spaces
    model, observations = agent(PPO, PIXELS, Discrete(3)), observed(PIXELS)
    expected = model.predict(observations, deterministic=True)[0]
    model.observation_space, model.action_space = old.Box(0, 255, (3, 36, 36), np.uint8), old.Discrete(3, seed=0)
    model.observation_space.sample()  # which gives it a generator
    model.policy_kwargs = {"device": "cpu", "sde_net_arch": None, "net_arch": [{"pi": [16], "vf": [16]}]}
    model.save(tmp_path / "agent.zip")
    rewrite_weights(tmp_path / "agent.zip", lambda name: name.replace("pi_feat", "feat").replace("vf_feat", "feat"))
    for name in [name for name in sys.modules if name.split(".")[0] == "gym"]:
        monkeypatch.setitem(sys.modules, name, None)
    policy = StableBaselines(tmp_path / "agent.zip", deterministic=True)
    np.testing.assert_array_equal(chosen(policy, logs(Discrete(3), PIXELS, observations)), expected)


@pytest.mark.parametrize(
    ("algorithm", "name", "space", "options"),
    [
        (ARS, "LinearPolicy", TORQUE, {"zero_policy": False}),
        (ARS, "MlpPolicy", Discrete(3), {"zero_policy": False}),
        (QRDQN, "MlpPolicy", Discrete(3), {"buffer_size": 1}),
        (TQC, "MlpPolicy", TORQUE, {"buffer_size": 1, "policy_kwargs": {"net_arch": [8]}}),
        (TRPO, "MlpPolicy", TORQUE, {}),
    ],
)
def test_sb3_contrib_s_files_act_as_predict_does(logs, tmp_path, algorithm, name, space, options):
    model, observations = algorithm(name, Noise(VECTOR, space), seed=0, **options), observed(VECTOR)
    model.save(tmp_path / "agent.zip")
    if name == "LinearPolicy":  # as before version 1.7
        rewrite_weights(tmp_path / "agent.zip", lambda key: key.replace("action_net.0.", "action_net."))
    found = chosen(StableBaselines(tmp_path / "agent.zip", deterministic=True), logs(space, VECTOR, observations))
    np.testing.assert_allclose(found, model.predict(observations, deterministic=True)[0], atol=1e-6)


def test_statistics_beside_a_file_are_pointed_out_and_not_loaded(logs, tmp_path):
    agent(TD3, VECTOR, TORQUE).save(tmp_path / "Walk.zip")
    (tmp_path / "Walk").mkdir()
    (tmp_path / "Walk" / "vecnormalize.pkl").write_text("no pickle")
    with pytest.warns(UserWarning, match="vec_normalize=.*vecnormalize.pkl"):
        Target(StableBaselines(tmp_path / "Walk.zip"), logs(TORQUE))
    Target(StableBaselines(tmp_path / "Walk.zip", vec_normalize=False), logs(TORQUE))


def test_a_mask_applies_wherever_it_was_logged(logs):
    model, seen, actions = agent(MaskablePPO, VECTOR, Discrete(3)), observed(VECTOR), Discrete(3)
    with torch.no_grad():
        free = model.policy.get_distribution(torch.from_numpy(seen)).distribution.probs
    expected = torch.nn.functional.normalize(free * torch.from_numpy(MASKS), p=1)
    plain, parts = logs(actions, VECTOR, seen), Dict(state=VECTOR, action_mask=MultiBinary(3))
    table = pd.DataFrame(np.hstack([MASKS, seen]), columns=list("abcxyz"))
    table = table.assign(action=MASKS.argmax(1), reward=0.0)
    for episodes, where in [
        (replace(plain, action_masks=torch.from_numpy(MASKS)), None),
        (logs(actions, parts, {"state": seen, "action_mask": MASKS.astype(np.int8)}), None),
        (logs(actions, None, {"state": seen, "stock": MASKS.astype(np.float32)}), "stock"),
        (logs(actions, None, np.hstack([MASKS, seen])), [0, 1, 2]),
        (load(table, {"observation": list("abcxyz")}), list("abc")),
        (load(table, {"observation": list("xyz"), "action_mask": list("abc")}), None),
    ]:
        target = Target(StableBaselines(model, action_masks=where), episodes)
        torch.testing.assert_close(target.mix(episodes.observations, 0, torch.arange(20)).probabilities, expected)
        assert target.per_row == (episodes.action_masks is not None)
    rule = StableBaselines(model, deterministic=True, action_masks=lambda states: states >= states.median(1, True)[0])
    allowed = seen >= np.median(seen, 1, keepdims=True)
    np.testing.assert_array_equal(chosen(rule, plain), model.predict(seen, deterministic=True, action_masks=allowed)[0])
    unmasked = Target(StableBaselines(model, action_masks=False), plain)
    torch.testing.assert_close(unmasked.mix(plain.observations, 0).probabilities, free)


def test_a_model_that_sees_its_masks_and_makes_several_choices(logs):
    space, actions = Dict(state=VECTOR, action_mask=Box(0, 1, (5,))), MultiDiscrete([2, 3])
    model = MaskablePPO("MultiInputPolicy", Noise(space, actions), seed=0)
    masks = np.hstack([np.tile([0, 1], (20, 1)), MASKS]).astype(np.float32)
    episodes = logs(actions, space, {"state": observed(VECTOR), "action_mask": masks})
    probabilities = Target(model, episodes).mix(episodes.observations, 0).probabilities
    np.testing.assert_array_equal(probabilities > 1e-6, np.hstack([0 * MASKS, MASKS]))


def test_missing_and_wrong_masks_are_refused(logs):
    model, episodes = agent(MaskablePPO, VECTOR, Discrete(3)), logs(Discrete(3))
    for policy, message in [
        (model, "another policy without them"),
        (StableBaselines(model, action_masks=3), "names no part"),
        (StableBaselines(model, action_masks=[0, 1]), r"shape \[6, 3\]"),
        (StableBaselines(model, action_masks=[0, 1, 7]), "columns are 0 to 2"),
        (StableBaselines(model, action_masks=[0, 1, 2]), "mask of logged step 0"),
        (StableBaselines(agent(PPO, VECTOR, Discrete(3)), action_masks=[0, 1, 2]), "takes no masks"),
    ]:
        with pytest.raises(InputError, match=message):
            Target(policy, episodes)
