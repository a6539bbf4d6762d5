"""How fixtures/ was made: `python -m tests.release.write_fixtures`, with release 0.1.0 (commit 85cf8a9) installed.

The fixtures stand for users' files, so they are never written again by a later version.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import tempfile
from importlib import metadata
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import qmmr_torch as qmmr
from qmmr_torch.cli import benchmark, train
from tests.release import world

FIXTURES = Path(__file__).absolute().parent / "fixtures"
PACKAGES = ("qmmr_torch", "qmmr_torch.policies", "qmmr_torch.baselines", "qmmr_torch.population")
IN_THE_MANUAL = (
    "qmmr_torch.monitoring.report:write_report",
    "qmmr_torch.discriminators.protocol:Discriminator",
    "qmmr_torch.discriminators.protocol:Functions",
    "qmmr_torch.discriminators.protocol:value_span",
    "qmmr_torch.discriminators.supplied:features_of",
    "qmmr_torch.solvers.protocol:Solution",
    "qmmr_torch.solvers.protocol:Solver",
    "qmmr_torch.benchmark.tasks:make_task",
    "qmmr_torch.benchmark.ablations:Unfocused",
)
# Users call these classes' methods. The others' methods are for the estimator to call.
WITH_METHODS = ("Episodes", "Result", "Comparison", "Recorder", "FiniteMDP", "Population")


def parameters(function):
    """The arguments' names: those that may be given in order, those with a keyword only, and those without default."""
    each = [one for one in inspect.signature(function).parameters.values() if "VAR" not in one.kind.name]
    return {
        "ordered": " ".join(one.name for one in each if one.kind != one.KEYWORD_ONLY),
        "keywords": " ".join(one.name for one in each if one.kind == one.KEYWORD_ONLY),
        "required": " ".join(one.name for one in each if one.default is one.empty),
    }


def public_names():
    paths = [f"{package}:{name}" for package in PACKAGES for name in importlib.import_module(package).__all__]
    found = {}
    for path in (*paths, *IN_THE_MANUAL):
        module, name = path.split(":")
        value = getattr(importlib.import_module(module), name)
        found[path] = parameters(value) if callable(value) and value is not qmmr.InputError else None
        for member in list(vars(value)) if name in WITH_METHODS else ():
            if not member.startswith("_") and member not in getattr(value, "__annotations__", ()):
                method = getattr(value, member)
                found[f"{path}.{member}"] = parameters(method) if callable(method) else None
    return found


def keys(node, prefix=""):
    for key, value in node.items():
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def settings():
    """By command, the keys that it takes. An option's keys are listed for qmmr-train."""
    conf = Path(qmmr.__file__).parents[1] / "conf"
    commands = dict.fromkeys(("train", "compare", "collect", "benchmark"), "")
    commands |= {f"train {path.parent.name}={path.stem}": path.parent.name for path in sorted(conf.glob("*/*.yaml"))}
    found = {}
    with initialize_config_dir(str(conf), version_base="1.3"):
        for command, group in commands.items():
            name, *overrides = command.split()
            taken = keys(OmegaConf.to_container(compose(name, overrides)))
            found[command] = " ".join(key for key in taken if key.startswith(group) and group != "data")
    return found


def runs():
    uniform, numbers = qmmr.policies.Uniform(), {}
    for name, env in (("discrete", "CartPole-v1"), ("continuous", "Pendulum-v1")):
        logs = qmmr.collect(env, uniform, episodes=60, horizon=4, seed=0)
        if name == "discrete":  # no pole falls so soon, and equal rewards would hide any change in the weights
            ends = torch.arange(logs.steps) % 4 == 3
            rewards = 1 - 10 * logs.observations[:, 2].abs()
            logs = qmmr.Episodes.from_transitions(logs.observations, logs.actions, rewards, ends & False, ends)
        logs.save(FIXTURES / f"{name}.npz")
        folder = FIXTURES / f"checkpoint-{name}"
        result = qmmr.evaluate(qmmr.load(FIXTURES / f"{name}.npz"), world.TARGETS[name], checkpoint=folder)
        for level in range(world.CHECKPOINTED_LEVELS, 4):  # as an interruption leaves it
            (folder / f"level-{level}.npz").unlink()
        numbers[name] = {"estimate": result.estimate, "mean_return": logs.returns().mean().item()}
        if name == "discrete":
            result.save(FIXTURES)
            qmmr.compare(logs, {"balance": world.balance, "uniform": uniform}).save(FIXTURES)
    return numbers


def commands():
    benchmark.main(["tasks=frozenlake", "estimators=wpdis", "episodes=30", "seeds=1", f"out={FIXTURES / 'benchmark'}"])
    for table in (FIXTURES / "benchmark" / "accuracy").glob("*.*"):
        table.unlink()
    shutil.copy(FIXTURES / "discrete.npz", "logs.npz")
    policy = "policy=python", "policy.object=tests.release.world.balance"
    train.main(["data.path=logs.npz", *policy, "horizon=2", "baselines=[on_policy]", "hydra.run.dir=run"])
    shutil.copy("run/config.yaml", FIXTURES)
    return {"estimate": qmmr.Result.load("run").estimate}


if __name__ == "__main__":
    assert metadata.version("qmmr-torch") == "0.1.0"
    FIXTURES.mkdir()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        written = {"names": public_names(), "settings": settings(), "numbers": runs() | {"config": commands()}}
    for name, content in written.items():
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
