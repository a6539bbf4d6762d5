"""How each folder of fixtures/ was made: `python -m tests.release.write_fixtures`, with that release installed.

The fixtures stand for users' files, so they are never written again by a later version.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import tempfile
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import qmmr_torch as qmmr
from qmmr_torch.cli import benchmark, train
from tests.release import world

FIXTURES = world.FIXTURES / qmmr.__version__
FIRST = qmmr.__version__ == "0.1.0"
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
IN_LATER_MANUALS = (
    "qmmr_torch.results.findings:Difference",
    "qmmr_torch.results.risk:Statistic",
    "qmmr_torch.results.risk:Signal",
)
# Users call these classes' methods. The others' methods are for the estimator to call.
WITH_METHODS = ("Episodes", "Result", "Comparison", "Distribution", "Recorder", "FiniteMDP", "Population")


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
    for path in (*paths, *IN_THE_MANUAL, *(() if FIRST else IN_LATER_MANUALS)):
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
    commands = dict.fromkeys(("train", "compare", "collect", "benchmark", *(() if FIRST else ["inspect"])), "")
    commands |= {f"train {path.parent.name}={path.stem}": path.parent.name for path in sorted(conf.glob("*/*.yaml"))}
    found = {}
    with initialize_config_dir(str(conf), version_base="1.3"):
        for command, group in commands.items():
            name, *overrides = command.split()
            taken = keys(OmegaConf.to_container(compose(name, overrides)))
            found[command] = " ".join(key for key in taken if key.startswith(group) and group != "data")
    return found


def interrupt(folder):
    for level in range(world.CHECKPOINTED_LEVELS, 4):
        for path in folder.rglob(f"level-{level}.npz"):
            path.unlink()


def runs():
    uniform, numbers = qmmr.policies.Uniform(), {}
    for name, env in (("discrete", "CartPole-v1"), ("continuous", "Pendulum-v1")):
        logs = qmmr.collect(env, uniform, episodes=world.episodes(qmmr.__version__, name), horizon=4, seed=0)
        if name == "discrete":  # no pole falls so soon, and equal rewards would hide any change in the weights
            ends = torch.arange(logs.steps) % 4 == 3
            rewards = 1 - 10 * logs.observations[:, 2].abs()
            logs = qmmr.Episodes.from_transitions(logs.observations, logs.actions, rewards, ends & False, ends)
        logs.save(FIXTURES / f"{name}.npz")
        folder = FIXTURES / f"checkpoint-{name}"
        result = qmmr.evaluate(qmmr.load(FIXTURES / f"{name}.npz"), world.TARGETS[name], checkpoint=folder)
        interrupt(folder)
        numbers[name] = {"estimate": result.estimate, "mean_return": logs.returns().mean().item()}
        if name == "discrete":
            result.save(FIXTURES)
            qmmr.compare(logs, {"balance": world.balance, "uniform": uniform}).save(FIXTURES)
    return numbers


def later_runs():
    """What version 2 of each format adds, and a comparison that must resume to the same numbers."""
    Path("visits.csv").write_text(world.visits())
    qmmr.load("visits.csv", world.ROLES, ends="terminated", missing="keep").save(FIXTURES / "visits.npz")
    logs, folder = qmmr.load(FIXTURES / "discrete.npz"), FIXTURES / "checkpoint-linear"
    qmmr.evaluate(logs, world.balance, signals={"pushes": logs.actions}, distribution=True).save(FIXTURES)
    both = {"balance": world.balance, "uniform": qmmr.policies.Uniform()}
    results = qmmr.compare(logs, both, checkpoint=folder, **world.LINEAR).results
    interrupt(folder)
    risk = qmmr.Result.load(FIXTURES).distribution
    tails = {"cdf": risk.cdf(3.0), "quantile": risk.quantile(0.25), "cvar": risk.cvar(0.25)}
    return {
        "linear": {name: result.estimate for name, result in results.items()},
        "risk": {name: [each.estimate, *each.interval] for name, each in tails.items()},
    }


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
    FIXTURES.mkdir()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        written = {"names": public_names(), "settings": settings(), "numbers": runs() | {"config": commands()}}
        written["numbers"] |= {} if FIRST else later_runs()
    for name, content in written.items():
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
