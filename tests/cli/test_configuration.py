"""Every option of every group runs, and the files repeat Python's defaults."""

import inspect
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from omegaconf import OmegaConf

import qmmr_torch as qmmr
from qmmr_torch.cli import catalog
from qmmr_torch.cli.building import build, build_space
from qmmr_torch.data.readers.options import ROLES

CONF = Path(__file__).parents[2] / "conf"
BANDIT = ("data.path=bandit.csv", "discriminator=tabular", "solver=exact")


def composed(name, *overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(compose(name, overrides))


def options(*groups):
    return [(group, path.stem) for group in groups for path in sorted((CONF / group).glob("*.yaml"))]


def defaults(function):
    parameters = inspect.signature(function).parameters.items()
    return {name: "???" if each.default is each.empty else each.default for name, each in parameters}


@pytest.mark.parametrize(("group", "option"), options("policy", "discriminator", "solver"))
def test_options_have_the_arguments_and_defaults_of_their_classes(group, option):
    node = composed("train", f"{group}={option}")[group]
    if group == "policy":
        assert node.pop("epsilon_greedy") == 0
    if not node.get("_target_", "").startswith("qmmr_torch."):
        assert set(node.values()) <= {"???"}
        return
    target = get_object(node.pop("_target_"))
    own = fields(target) if is_dataclass(target) else ()
    factories = {each.name: each.default_factory() for each in own if each.default_factory is not MISSING}
    assert node | {name: build(node[name], name) for name in factories} == defaults(target) | factories


@pytest.mark.parametrize("name", ["train", "compare"])
def test_programs_have_the_defaults_of_python(name):
    config, expected = composed(name), defaults(qmmr.evaluate)
    for key in expected.keys() - {"episodes", "policy", "log_dir", "distributed", "observers"}:
        if key in ("discriminator", "solver"):
            assert type(build(config[key], key)) is type(expected[key])
        else:
            assert config[key] == expected[key], key
    for key, value in (defaults(qmmr.load) | defaults(qmmr.collect)).items():
        if key not in ("source", "columns", "env", "behavior", "seed"):
            assert config["data"][key] == value, key
    assert set(config["data"]["columns"]) == set(ROLES)


@pytest.mark.parametrize("name", ["train", "compare", "collect"])
def test_the_catalog_reads_the_files_as_hydra_does(name):
    assert catalog.defaults(name) == composed(name)


def test_every_public_class_and_adapter_has_an_option():
    offered = {OmegaConf.to_container(OmegaConf.load(path)).get("_target_") for path in CONF.glob("*/*.yaml")}
    homes = ("qmmr_torch.discriminators.", "qmmr_torch.solvers.")
    public = {f"qmmr_torch.{name}" for name in qmmr.__all__ if getattr(qmmr, name).__module__.startswith(homes)}
    public |= {f"qmmr_torch.policies.{name}" for name in qmmr.policies.__all__}
    assert public - offered == {"qmmr_torch.policies.Deterministic", "qmmr_torch.policies.EpsilonGreedy"}


@pytest.mark.parametrize(
    ("policy", "value"),
    [
        ("uniform", 3.5),
        ("mine.policy", 3.625),
        ("python policy.object=mine:policy policy.epsilon_greedy=0.2", 0.8 * 3.625 + 0.2 * 3.5),
        ("factory policy._target_=mine.always +policy.action=0", 2.5),
        ("function policy.function=mine.last policy.returns=actions policy.numpy=true", 4.5),
        ("table policy.probabilities=table.npy", 3.625),
        ("per_row", 3.625),
        ("per_row policy.probabilities=rows.npy data.columns.target_prob=null policy.epsilon_greedy=0.4", 3.575),
    ],
)
def test_policies(programs, policy, value):
    assert programs.train(*BANDIT, *f"policy={policy}".split())["estimate"] == pytest.approx(value, abs=1e-5)


def test_exported_policy(programs):
    network = torch.nn.Embedding.from_pretrained(torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.25, 0.75]]))
    batch = {0: torch.export.Dim("batch")}
    torch.export.save(torch.export.export(network, (torch.tensor([0, 1]),), dynamic_shapes=(batch,)), "policy.pt2")
    result = programs.train(*BANDIT, "policy=exported", "policy.path=policy.pt2", "policy.returns=probabilities")
    assert result["estimate"] == pytest.approx(3.625, abs=1e-5)


@pytest.mark.parametrize(
    "choice",
    [
        "discriminator=neural",
        "discriminator=neural discriminator.body=mine.body",
        "discriminator=kernel",
        "discriminator=linear discriminator.features=mine.features solver=exact",
        "discriminator=finite discriminator.functions=mine.functions solver=no_regret_weights solver.budget=1.2",
        "discriminator=finite discriminator.functions=[mine.reward,mine.constant] solver=no_regret_functions",
        "discriminator=by_level discriminator.levels=[{_target_:qmmr_torch.Linear,features:mine.features}]",
    ],
)
def test_classes_and_solvers(programs, choice):
    """The logs' own mean is 3.25."""
    result = programs.train("data.path=bandit.csv", "policy=per_row", *choice.split())
    assert result["estimate"] == pytest.approx(3.625, abs=0.1)


def test_importance_sampled_solver_with_another_inside(programs):
    arguments = "data=frozenlake data.episodes=60 horizon=3 rollouts=0 discriminator=tabular solver=importance_sampled"
    programs.train(*arguments.split(), "solver@solver.solver=projected_gradient")
    assert "ImportanceSampled" in (settings := str(qmmr.Result.load("run").settings))
    assert "ProjectedGradient" in settings


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        (4, "Discrete(4)"),
        ({"n": 4, "start": 1}, "Discrete(4, start=1)"),
        ([3, 2], "MultiDiscrete([3 2])"),
        ({"low": -1, "high": 1, "shape": [2]}, "Box(-1.0, 1.0, (2,), float32)"),
        ({"low": [0, 1], "high": [2, 3]}, "Box([0. 1.], [2. 3.], (2,), float32)"),
        ({"_target_": "gymnasium.spaces.MultiBinary", "n": 3}, "MultiBinary(3)"),
    ],
)
def test_spaces(node, expected):
    assert str(build_space(node, "space")) == expected
