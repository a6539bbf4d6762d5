"""What a run promises besides its number: prefixes, devices, seeds, and nothing of the caller's changed."""

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch import tuned
from qmmr_torch.discriminators import cache, features, neural, skips, training
from qmmr_torch.levels import levels
from tests.evaluation import worlds
from tests.evaluation.worlds import FIXED, LEARNED, SMALL, flat, leaning, walk, walk_logs
from tests.monitoring import chain

CASES = {
    "discrete": lambda: (walk_logs(200, 3), leaning(0.7)),
    "continuous": lambda: (worlds.regulator_logs(200, 3), worlds.regulator(0.4)),
    "listed": lambda: (
        chain.logs(),
        lambda states: torch.distributions.Categorical(torch.ones(len(states), 3, device=states.device)),
    ),
}


@pytest.mark.parametrize("step", [0, 2])
def test_with_a_fixed_penalty_weights_depend_on_nothing_after_their_pair(step):
    states, actions, rewards = walk(200)
    before = qmmr.evaluate(flat(states[:, :-1], actions, rewards), leaning(0.8), **FIXED).weights
    states[:, step + 1 :], actions[:, step + 1 :], rewards[:, step:] = (
        states[:, step + 1 :] * 50 + 7,
        1 - actions[:, step + 1 :],
        1e6,
    )
    lengths = np.random.default_rng(0).integers(step + 1, 6, 200)
    changed = flat(states[:, :-1], actions, rewards, lengths, ended=np.arange(200) % 2 == 0)
    after = qmmr.evaluate(changed, leaning(0.8), **FIXED).weights
    assert torch.equal(before[: step + 1], after[: step + 1])
    assert not torch.allclose(before[step + 1], after[step + 1])


def test_the_bound_pays_for_the_automatic_choice():
    result = qmmr.evaluate(walk_logs(200, 3), leaning(0.7), discriminator=SMALL, reward_range=(-10, 10))
    grid = 49 ** len(result.settings["chosen_log_scales"]) * 513 * 2
    noise = (1 + result.second_moment.sum()) * 60 * np.sqrt(2 * np.log(2 * 4 * float(grid) / 0.05) / 200)
    assert result.bound == pytest.approx(float(result.matching_loss.sum() + noise))
    assert all((4 * scale).is_integer() for scale in result.settings["chosen_log_scales"])


def test_training_the_hidden_units_finds_larger_gaps(monkeypatch):
    gaps = {0: [], 10: []}
    trained = neural._Network.trained

    def watch(self, on_logged, on_target):
        functions = trained(self, on_logged, on_target)
        gap = functions.features.logged(on_logged) - functions.features.expected(on_target)
        gaps[self.settings.training_steps].append(float(gap[self.features.size :].norm()))
        return functions

    monkeypatch.setattr(neural._Network, "trained", watch)
    for steps in gaps:
        qmmr.evaluate(
            walk_logs(200, 1), leaning(0.9), **FIXED | {"discriminator": qmmr.Neural(8, 8, steps, value_network=False)}
        )
    assert gaps[10][0] > 1.5 * gaps[0][0]


@pytest.mark.parametrize("case", CASES)
def test_the_hidden_units_closed_form_gradient_is_autograds(case, monkeypatch):
    compared = []

    def both(level, inputs, layer, on_logged, on_target, rows, arrivals):
        draws = layer.draw(level, "test").requires_grad_()
        with torch.enable_grad():
            units = layer.units(inputs, draws)
            gaps = on_logged[rows].T.float() @ units.logged(rows)
            gaps = gaps - on_target[arrivals].T.float() @ units.expected(arrivals)
            [expected] = torch.autograd.grad(gaps.square().sum(), draws)
        written = training.gap_gradient(level, inputs, layer, on_logged, on_target, rows, arrivals)
        compared.append(float((written(draws.detach(), 0) - expected).norm() / expected.norm()))
        return written

    monkeypatch.setattr(neural, "gap_gradient", both)
    # A wide penalty leaves gaps that are more than rounding.
    qmmr.evaluate(*CASES[case](), discriminator=SMALL, solver=qmmr.ProjectedGradient(1.0, steps=2))
    assert max(compared) < 1e-3


def test_levels_that_the_discount_leaves_no_weight_match_the_mass_alone(monkeypatch):
    def run():
        return qmmr.evaluate(walk_logs(150, 16), leaning(0.7), discount=0.4, discriminator=SMALL)

    short = run()
    monkeypatch.setattr(tuned, "TAIL_SHARE", 0)
    full = run()
    np.testing.assert_allclose(short.weights[-4:], 1)
    assert full.weights[-1].std() > 0.1
    assert short.estimate == pytest.approx(full.estimate, abs=full.standard_error / 4)
    assert short.interval[0] < full.interval[0] < full.interval[1] < short.interval[1]
    assert short.warnings == full.warnings


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("discrete", LEARNED | {"stationary": True}),
        ("continuous", LEARNED),
        ("listed", LEARNED),
        ("continuous", {"discriminator": SMALL, "stationary": True}),
    ],
)
@worlds.shortened()
def test_a_seed_gives_one_result_whatever_the_callers_state_and_leaves_it_alone(case, settings):
    episodes, policy = CASES[case]()
    first = qmmr.evaluate(episodes, policy, **settings, device="cpu")
    torch.manual_seed(5)
    state = torch.get_rng_state()
    with torch.device("meta"), torch.inference_mode():
        second = qmmr.evaluate(episodes, policy, **settings, device="cpu")
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first.weights, second.weights)
    assert first.interval == second.interval
    assert not torch.equal(first.weights, qmmr.evaluate(episodes, policy, **settings, device="cpu", seed=1).weights)


@pytest.mark.parametrize("solver", [qmmr.ProjectedGradient(), qmmr.Exact(), qmmr.NoRegretWeights(steps=3)])
@pytest.mark.parametrize(
    "discriminator",
    [qmmr.Tabular(), qmmr.Kernel(), qmmr.Linear(lambda s, a: torch.stack([s, a], 1)), qmmr.Finite([torch.add])],
)
@worlds.shortened()
def test_every_class_and_solver_names_its_device(discriminator, solver, tmp_path):
    episodes, policy = CASES["listed"]()
    settings = {"discriminator": discriminator, "solver": solver, "device": "cpu"}
    with torch.device("meta"):
        result = qmmr.evaluate(episodes, policy, **settings, checkpoint=tmp_path / "saved", log_dir=tmp_path)
    assert result.interval == qmmr.evaluate(episodes, policy, **settings).interval


def pixels():
    return qmmr.collect(worlds.Corridor(pixels=True), leaning(0.5), episodes=160, horizon=2, seed=0), leaning(0.7)


@pytest.mark.parametrize("case", [*CASES.values(), pixels], ids=[*CASES, "pixels"])
@worlds.shortened()
def test_float64_as_the_default_type(case):
    episodes, policy = case()
    chances = torch.linspace(1, 2, episodes.action_space.choices or 1)

    def in_float32(states):
        """Training magnifies rounding, so the critics get a policy whose own type does not change."""
        return torch.distributions.Categorical(chances.expand(len(states), -1))

    def estimates():
        own = in_float32 if episodes.action_space.choices else policy
        return qmmr.evaluate(episodes, policy, **FIXED).estimate, qmmr.evaluate(episodes, own, **LEARNED).estimate

    first = estimates()
    torch.set_default_dtype(torch.float64)
    try:
        second = estimates()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert second == pytest.approx(first, abs=0.02)


@pytest.mark.parametrize("case", CASES)
def test_streaming_from_disk_with_nothing_kept_gives_the_same(case, monkeypatch, tmp_path):
    episodes, policy = CASES[case]()
    first = qmmr.evaluate(episodes, policy, **FIXED)
    episodes.save(tmp_path / "logs.npz")
    for module, name in [
        (levels, "_KEPT_BYTES"),
        (cache, "_KEPT_BYTES"),
        (skips, "_KEPT_ENTRIES"),
        (features, "_KEPT_LOGGED_BYTES"),
        (features, "_KEPT_EXPECTED_BYTES"),
        (features, "_BLOCK_ENTRIES"),
    ]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(features, "_LEAST_BLOCK_ROWS", 64)
    second = qmmr.evaluate(qmmr.load(tmp_path / "logs.npz", mmap=True), policy, **FIXED)
    assert second.interval == pytest.approx(first.interval, abs=2e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_gpu_agrees_with_the_cpu(case, stationary):
    episodes, policy = CASES[case]()
    here, there = (
        qmmr.evaluate(episodes, policy, **FIXED, stationary=stationary, device=each) for each in ("cpu", "auto")
    )
    assert there.settings["device"] == "cuda"
    assert there.estimate == pytest.approx(here.estimate, abs=here.standard_error)
