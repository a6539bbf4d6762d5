"""Advice becomes overrides, and a command that Hydra refuses comes back corrected."""

import random
import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from qmmr_torch.cli.advice import as_overrides
from qmmr_torch.cli.mistakes import suggestion, with_import_paths


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Use stationary=True, or history=2.", "Use stationary=true, or history=2."),
        ("Try Neural(value_network=False).", "Try discriminator=neural discriminator.value_network=false."),
        ("(solver=Exact(penalty=1e-05))", "(solver=exact solver.penalty=1e-05)"),
        ('Pass missing="keep" or ends=200.', "Pass data.missing=keep or data.ends=200."),
        ("Pass decimal=','.", "Pass \"data.decimal=','\"."),
        ("columns={'episode': 'user_id', 'time': None}", "data.columns.episode=user_id data.columns.time=null"),
        ("columns={'observation': ['age', 'city']}.", '"data.columns.observation=[age,city]".'),
        ("columns={'action': ...}", "data.columns.action=..."),
        ("action_space=gymnasium.spaces.Discrete(4)", "data.action_space=4"),
        ("action_space=Discrete(4, start=1)", '"data.action_space={n:4,start:1}"'),
        ("reward_range=(-1, 2.5)", '"reward_range=[-1,2.5]"'),
        ("EpsilonGreedy(policy, 0.1)", "policy.epsilon_greedy=0.1"),
        ("qmmr_torch.policies.Table(array)", "policy=table policy.probabilities=..."),
        ("Give vec_normalize=False.", "Give policy.vec_normalize=false."),
        ("Hold some out with episodes.split(0.5, seed=0).", "Hold some out with qmmr-collect split=0.5."),
    ],
)
def test_advice(python, command):
    assert as_overrides(python) == command
    assert as_overrides(command) == command


@pytest.mark.parametrize(
    "text", ["Column 'ends=3' holds Categorical(logits=...) or Exact(", "Add policy=uniform data.path=a/mmap=1 x=(", ""]
)
def test_other_text_stays(text):
    assert as_overrides(text) == text


def test_advice_in_a_comparison_names_the_policy():
    assert as_overrides("EpsilonGreedy(policy, epsilon=0.2)", "policies.new") == "policies.new.epsilon_greedy=0.2"


def test_any_column_name_survives_the_shell_and_hydra():
    generator, parser = random.Random(0), OverridesParser.create()
    pieces = [*"aé город1.,=:[]{}()'\"$\\*!#-", "null", "true", "1e3", "${x}", "auto"]
    for _ in range(200):
        names = ["".join(generator.choices(pieces, k=generator.randint(1, 4))) for _ in range(2)]
        [word] = shlex.split(as_overrides(f"columns={ {'observation': names}!r}"))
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
