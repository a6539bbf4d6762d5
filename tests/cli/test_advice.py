"""Advice becomes overrides, and a command that Hydra refuses comes back corrected."""

import random
import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from qmmr_torch.cli.advice import command_wording
from qmmr_torch.cli.mistakes import suggestion, with_import_paths
from qmmr_torch.errors import Call, advice, advice_worded, either


@pytest.mark.parametrize(
    ("settings", "python", "command"),
    [
        ({"stationary": True, "history": 2}, "stationary=True, history=2", "stationary=true history=2"),
        ({"solver": Call("Exact", penalty=1e-5)}, "solver=Exact(penalty=1e-05)", "solver=exact solver.penalty=1e-05"),
        ({"missing": "keep", "decimal": ","}, "missing='keep', decimal=','", "data.missing=keep \"data.decimal=','\""),
        (
            {"columns": {"action": ..., "time": None}},
            "columns={'action': ..., 'time': None}",
            "data.columns.action=... data.columns.time=null",
        ),
        ({"action_space": Call("Discrete", 4)}, "action_space=Discrete(4)", "data.action_space=4"),
        ({"action_space": Call("Box", -1, 2)}, "action_space=Box(-1, 2)", '"data.action_space={low:-1,high:2}"'),
        ({"reward_range": (-1, 2.5)}, "reward_range=(-1, 2.5)", '"reward_range=[-1,2.5]"'),
        ({"vec_normalize": False}, "vec_normalize=False", "policy.vec_normalize=false"),
        ({"history": 2, "zebra": 1}, "history=2, zebra=1", "history=2, zebra=1"),
    ],
)
def test_advice_is_worded_for_its_reader(settings, python, command):
    with advice_worded(command_wording()):
        assert (advice(**settings), either("python", "command")) == (command, "command")
    assert (advice(**settings), either("python", "command")) == (python, "python")


def test_advice_in_a_comparison_names_the_policy():
    with advice_worded(command_wording("policies.new")):
        assert advice(Call("EpsilonGreedy", ..., 0.2)) == "policies.new.epsilon_greedy=0.2"
        assert advice(Call("policies.Table", ...)) == "+policy@policies.new=table policies.new.probabilities=..."


def test_any_column_name_survives_the_shell_and_hydra():
    generator, parser = random.Random(0), OverridesParser.create()
    pieces = [*"aé город1.,=:[]{}()'\"$\\*!#-", "null", "true", "1e3", "${x}", "auto"]
    for _ in range(200):
        names = ["".join(generator.choices(pieces, k=generator.randint(1, 4))) for _ in range(2)]
        with advice_worded(command_wording()):
            [word] = shlex.split(advice(columns={"observation": names}))
        assert list(OmegaConf.create(parser.parse_override(word).value())) == names, word


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("compare policies.a=uniform +policies.b=m.f", "+policies.a=uniform +policies.b=m.f"),
        ("compare policy@policies.a=sb3 policies.a.model=a.zip", "+policy@policies.a=sb3 policies.a.model=a.zip"),
        ("compare policies.a.model=a.zip", "+policy@policies.a=sb3 policies.a.model=a.zip"),
        ("train seed=1 policy.object=m.f", "seed=1 policy=python policy.object=m.f"),
        (
            "train policy.model=a.zip policy.deterministic=true",
            "policy=sb3 policy.model=a.zip policy.deterministic=true",
        ),
        ("train policy=runs/a.zip", "policy=sb3 policy.model=runs/a.zip"),
        ("train policy=factory policy._target_=m.f policy.k=1", "policy=factory policy._target_=m.f +policy.k=1"),
        ("train columns={'observation':'age'}", "data.columns.observation=age"),
        ("train horizen=3 path=a.csv reward=click", "horizon=3 data.path=a.csv data.columns.reward=click"),
        ("train discriminator.rank=8", "discriminator=kernel discriminator.rank=8"),
        ("train value_network=false", "discriminator.value_network=false"),
        ("train data.columns={'step':None} data.colums=a", "data.columns.step=null data.columns=a"),
        ("benchmark episodes=5 seedz=2", "episodes=5 seeds=2"),
        ("train policy=sb3 policy.model=a.zip zebra=1 data.columns.foo=a", None),
    ],
)
def test_corrections(typed, meant):
    program, *arguments = typed.split()
    assert suggestion(program, arguments) == (f" Try: qmmr-{program} {meant}" if meant else "")


def test_a_policy_may_be_an_import_path():
    assert with_import_paths(["policy=a.b,c:d"]) == ["policy=python", "policy.object=a.b,c:d"]
    assert with_import_paths(kept := ["policy=uniform", "policy=a.zip", "behavior=a.b"]) == kept
