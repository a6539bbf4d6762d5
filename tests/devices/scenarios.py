"""What is run on the stand-in device and on the CPU, side by side. `test_devices.py` starts this as a program.

python -m tests.devices.scenarios [NAME ...]    prints as JSON what each scenario or page of the manual gave
"""

import io
import json
import re
import sys
import tempfile
import traceback
import warnings
from contextlib import chdir, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import backends
from torch.distributions import Categorical, Normal

import qmmr_torch as qmmr
from qmmr_torch.baselines import BASELINES, critic, pooled
from qmmr_torch.benchmark.tasks.task import Task
from qmmr_torch.data.collection import collect
from qmmr_torch.levels import devices
from qmmr_torch.levels.devices import full_precision
from qmmr_torch.policies import EpsilonGreedy, Function
from qmmr_torch.tuned import risk as tuned_risk
from tests.devices.stand_in import DEVICE, switched_on
from tests.evaluation.worlds import Corridor, flat, leaning, regulator, regulator_logs, shortened, walk, walk_logs

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
QUICK = qmmr.Neural(16, 4, 1, value_network=False)
LEARNED = replace(QUICK, value_network=True)
FIXED = {"discriminator": QUICK, "solver": qmmr.ProjectedGradient(1e-3, steps=2)}
EXACT = qmmr.Exact(1e-3)
TABLE = torch.linspace(-1, 1, 18).view(3, 2, 3).cos()


def cells(count=60):
    """Three states, logged probabilities, and episodes that end or are truncated early."""
    states, actions, rewards = walk(count, 2)
    lengths, ended = 2 - (np.arange(count) % 5 == 0), np.arange(count) % 10 == 0
    states = states[:, :-1, 0].round().clip(-1, 1).astype(int) + 1
    return flat(states, actions, rewards, lengths, ended, behavior_log_prob=np.full((count, 2), np.log(0.5)))


WALK, REGULATOR, CELLS = walk_logs(60, 2), regulator_logs(60, 2), cells()
SURVEY = replace(
    WALK,
    observations=WALK.observations.masked_fill(torch.arange(120)[:, None] % 9 == 0, torch.nan),
    reading=replace(WALK.reading, has_gaps=True),
    weights=1.0 + torch.arange(60).double() % 3,
    clusters=torch.arange(60) // 2,
)


def on(logs, policy=None, **settings):
    """The ends of the interval depend on the estimate, the critic and the noise."""
    return lambda device: qmmr.evaluate(logs, policy or leaning(0.7), device=device, **FIXED | settings).interval[0]


def with_a_critic(kind, logs, device, policy=None, **settings):
    """On logs that are just large enough for the learned critics to take part."""
    policy = leaning(0.7) if policy is None else policy
    result = qmmr.evaluate(logs, policy, device=device, **{"discriminator": LEARNED} | settings)
    assert kind in f"{result.settings['model']} {result.settings['regression']}", result.notes
    assert result.interval[0] < result.estimate < result.interval[1]
    return result.estimate


def risk(logs, device):
    """The model's own draws, on either kind of model."""
    asked = {"signals": {"rights": logs.actions}, "distribution": True}
    result = qmmr.evaluate(logs, leaning(0.7), device=device, discriminator=LEARNED, **asked)
    return result.signals["rights"].interval[0] + result.distribution.cvar(0.5).estimate


def pixels(device):
    logs = qmmr.collect(Corridor(pixels=True), leaning(0.5), episodes=20, horizon=1, seed=0)
    return on(logs)(device)


def coded_pixels(device):
    """A learned code, and a learned copy of the target."""
    logs = qmmr.collect(Corridor(pixels=True), leaning(0.5), episodes=160, horizon=2, seed=0)
    return with_a_critic("network", logs, device)


def records(count=200):
    """Entries of each kind that a model draws, with lost episodes, sample weights and clusters."""
    (states, actions, rewards), numbers = walk(count, 3), np.arange(count)
    seen = np.concatenate(
        [states, states > 0, (4 * states).round() / 4, states.clip(0), states * 0 + numbers[:, None, None]], 2
    )
    logs = flat(
        seen[:, :-1], actions, rewards + 3 * (seen[:, :-1, 1] * actions), 3 - (numbers % 5 == 0), numbers % 10 == 0
    )
    return replace(logs, weights=1.0 + torch.arange(count).double() % 3, clusters=torch.arange(count) // 2)


def stored_fit(device):
    """Fitted on the CPU, and loaded on the device."""
    logs = walk_logs(160, 2)
    with tempfile.TemporaryDirectory() as folder:
        qmmr.fit(logs, discriminator=LEARNED, device="cpu").save(folder)
        return qmmr.Fitted.load(folder, logs, device=device).evaluate(leaning(0.7)).interval[0]


def comparison(device):
    found = qmmr.compare(WALK, {"left": leaning(0.3), "right": leaning(0.7)}, device=device, **FIXED)
    return found.results["left"].interval[0]


def network(device):
    """A policy whose network lies on the device, both to collect with and to evaluate."""
    layer = torch.nn.Linear(4, 2)
    layer.load_state_dict({"weight": torch.eye(2, 4), "bias": torch.zeros(2)})
    policy = EpsilonGreedy(Function(layer.to(device), "logits"), 0.5)
    assert qmmr.collect("CartPole-v1", policy, episodes=3, horizon=2, seed=0).steps == 6
    logs = qmmr.collect("CartPole-v1", leaning(0.5), episodes=10, horizon=2, seed=0)
    return on(replace(logs, rewards=logs.observations[:, 0]), policy)(device)


def checkpoint(device):
    """Written on the CPU, and resumed from its first level."""
    with tempfile.TemporaryDirectory() as folder:
        run = on(REGULATOR, regulator(0.5), checkpoint=folder)
        run("cpu")
        (Path(folder) / "level-1.npz").unlink()
        return run(device)


def tf32(switch, value, device):
    before = getattr(torch.backends.cuda.matmul, switch)
    setattr(torch.backends.cuda.matmul, switch, value)
    try:
        found = on(WALK, solver=qmmr.ProjectedGradient(1e-7, steps=2))(device)
        assert getattr(torch.backends.cuda.matmul, switch) == value
    finally:
        setattr(torch.backends.cuda.matmul, switch, before)
    return found


def without_float64(device):
    """Air pressure, of which float32 statistics see a constant."""
    logs = replace(WALK, observations=(101_325 + 10 * WALK.observations).float())
    with switched_on(float64=False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = qmmr.evaluate(logs, leaning(0.7), device=device, **FIXED)
    assert result.settings["device"] == "cpu"
    assert device == "cpu" or "no float64" in str(caught[0].message)
    return result.estimate


def precision_settings(device):
    """However the caller allowed TF32, a run sees none of it, and leaves every switch as it was."""

    def read():
        found = [backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision]
        with suppress(RuntimeError):
            found.append(torch.get_float32_matmul_precision())
        return found

    for switch, allowed, default in [
        (partial(setattr, backends, "fp32_precision"), "tf32", "none"),
        (torch.set_float32_matmul_precision, "medium", "highest"),
    ]:
        switch(allowed)
        before = read()
        with torch.autocast("cpu"), full_precision():
            assert read() == ["ieee", "ieee", "highest"]
            assert (torch.eye(2) @ torch.eye(2)).dtype == torch.float32
        assert read() == before
        switch(default)
        assert "tf32" not in read()


def page(path, device):
    """A page's examples with `device` as the automatic one, on logs that are collected smaller."""

    def collect_few(*arguments, episodes, horizon=None, **options):
        return collect(*arguments, episodes=min(episodes, 40), horizon=min(horizon or 2, 2), **options)

    def few_logs(task, seed, episodes=None):
        return logs(replace(task, horizon=2), seed, 40)

    logs = Task.logs

    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        redirect_stdout(io.StringIO()),
        mock.patch.object(qmmr, "collect", collect_few, create=True),
        mock.patch.object(Task, "logs", few_logs),
        mock.patch.object(devices, "automatic_device", lambda: device),
    ):
        exec("\n".join(BLOCK.findall(path.read_text(encoding="utf-8"))), {"__name__": "__main__"})


def baseline(name, device, **options):
    return BASELINES[name](CELLS, leaning(0.7), device=device, **options).estimate


def on_the_host(states, actions):
    return torch.cat([torch.eye(3)[states], torch.eye(2)[actions]], 1)


SCENARIOS = {
    "trained: default": partial(with_a_critic, "network", records(), discriminator=qmmr.Neural()),
    "trained: stationary": partial(
        with_a_critic, "network", regulator_logs(160, 2), policy=regulator(0.5), stationary=True
    ),
    "trained: one step": partial(with_a_critic, "additive", records(), horizon=1),
    "trained: pixels": coded_pixels,
    "trained: stored fit": stored_fit,
    "counts": partial(with_a_critic, "counts", cells(300)),
    "return_range": on(
        replace(WALK, rewards=WALK.rewards * 0 + 1),
        discriminator=qmmr.Linear(lambda s, a: s),
        solver=EXACT,
        return_range=(1.9, 2),
    ),
    "trained: risk": partial(risk, walk_logs(260, 2)),
    "risk by counts": partial(risk, cells(300)),
    "sampled actions": on(REGULATOR, lambda states: Normal(-0.6 * states, torch.tensor([0.5]))),
    "tuned": on(REGULATOR, regulator(0.5), solver=qmmr.ProjectedGradient(steps=2)),
    "weights, clusters, gaps and history": on(SURVEY, history=1),
    "action features": on(CELLS, discriminator=replace(QUICK, action_features=[[0.0], [1.0]])),
    "body": on(WALK, discriminator=replace(QUICK, body=torch.nn.PReLU().double())),
    "pixels": pixels,
    "compare": comparison,
    "Tabular, ImportanceSampled": on(CELLS, discriminator=qmmr.Tabular(), solver=qmmr.ImportanceSampled()),
    "Kernel, Exact": on(WALK, discriminator=qmmr.Kernel(rank=8), solver=qmmr.Exact(budget=1.05)),
    "Finite, NoRegretWeights": on(
        CELLS, discriminator=qmmr.Finite([torch.add, np.multiply]), solver=qmmr.NoRegretWeights(steps=2)
    ),
    "Linear, NoRegretFunctions": on(
        CELLS, discriminator=qmmr.Linear(lambda s, a: TABLE[s, a]), solver=qmmr.NoRegretFunctions(steps=2)
    ),
    "features in NumPy": on(
        REGULATOR, regulator(0), discriminator=qmmr.Linear(lambda *pair: np.hstack(pair)), solver=EXACT
    ),
    "policy on the CPU": on(
        CELLS,
        lambda states: Categorical(logits=TABLE[states, :, 0]),
        discriminator=qmmr.Linear(on_the_host),
        solver=EXACT,
    ),
    "network": network,
    "checkpoint": checkpoint,
    "TF32 by the older switch": partial(tf32, "allow_tf32", True),
    "TF32 by the newer switch": partial(tf32, "fp32_precision", "tf32"),
    "precision settings": precision_settings,
    "no float64": without_float64,
    "linear_fqe with features on the CPU": partial(baseline, "linear_fqe", features=on_the_host),
} | {name: partial(baseline, name) for name in BASELINES}
PAGES = {
    path.name: partial(page, path)
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if re.search(
        r"evaluate\(|compare\(|distribution\(|BASELINES", "".join(BLOCK.findall(path.read_text(encoding="utf-8")))
    )
}


def reads():
    """How often the host waits for the device: in a small run, with two more levels, and with more iterations."""

    def count(horizon, steps):
        solver, discriminator = qmmr.ProjectedGradient(1e-3, steps=steps), replace(QUICK, training_steps=steps)
        with switched_on() as state:
            qmmr.evaluate(
                walk_logs(60, horizon), leaning(0.6), solver=solver, discriminator=discriminator, device=DEVICE
            )
        return state.reads

    return count(2, 2), count(4, 2), count(2, 4)


def both(name):
    """A page gives no number, and another test runs it on the CPU."""
    scenario = (SCENARIOS | PAGES)[name]
    try:
        here = None if name in PAGES else scenario("cpu")
        with switched_on() as state:
            return {"cpu": here, "device": scenario(DEVICE), "launched": state.launched}
    except Exception:
        return {"error": traceback.format_exc()}


def shorten_training():
    """The stand-in is slow, so the loops that `shortened` leaves are cut too."""
    tuned_risk.EPISODE_RANGE, tuned_risk.THRESHOLD_SHARES = (500, 500), (0.2, 0.6, 1.0)
    critic.UPDATES = critic.FIRST_UPDATES = 2
    pooled.UPDATES, pooled.ROUNDS = (2, 2), 2


if __name__ == "__main__":
    torch.set_num_threads(1)
    shorten_training()
    with shortened():
        print(json.dumps({name: both(name) for name in sys.argv[1:] or SCENARIOS | PAGES} | {"reads": reads()}))
