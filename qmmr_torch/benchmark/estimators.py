"""The estimators that the benchmark can run, behind one interface."""

import dataclasses
import importlib.metadata
import inspect
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch

import qmmr_torch
from qmmr_torch.baselines import BASELINES, Estimate, critic, model_based, neural
from qmmr_torch.baselines.problem import Problem
from qmmr_torch.baselines.registry import solve
from qmmr_torch.benchmark import scope_rl_ope
from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe, fit_q, import_d3rlpy
from qmmr_torch.benchmark.doubleml_apo import doubleml_apo, import_doubleml
from qmmr_torch.benchmark.records import Outcome
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError

_PEERS = {"d3rlpy": d3rlpy_fqe, "doubleml": doubleml_apo, "scope_rl": scope_rl_ope.scope_rl}
_IMPORTS: dict[str, Callable[[], object]] = {
    "d3rlpy": import_d3rlpy,
    "doubleml": import_doubleml,
    "scope_rl": scope_rl_ope.import_scope_rl,
}
_LIBRARIES = {"doubleml": ("doubleml", "lightgbm"), "scope_rl": ("scope-rl", "d3rlpy")}
OTHERS = {**BASELINES, "model_based": model_based, **_PEERS}
SCOPE_RL = {f"scope_{method}": {"estimator": "scope_rl", "method": method} for method in scope_rl_ope.METHODS}
BUILT_IN: dict[str, dict[str, Any]] = {
    "qmmr": {},
    "qmmr_stationary": {"stationary": True},
    **{name: {"estimator": name} for name in OTHERS if name != "scope_rl"},
    **SCOPE_RL,
}
_SET_BY_THE_BENCHMARK = (
    *("episodes", "policy", "horizon", "discount", "confidence", "seed", "device"),
    *("log_dir", "checkpoint", "distributed", "observers"),
)
T = TypeVar("T")


def clock() -> np.ndarray:
    """Wall seconds and processor seconds."""
    return np.array([time.perf_counter(), time.process_time()])


@dataclass
class Trial:
    """One dataset, and the critics that several estimators share on it. Each is charged their training."""

    episodes: Episodes
    policies: Mapping[str, object]
    horizon: int
    seed: int
    device: str
    discount: float = 1.0
    time_saved: np.ndarray = field(default_factory=lambda: np.zeros(2))
    _critics: dict[tuple, tuple[Any, np.ndarray]] = field(default_factory=dict)

    def problem(self, policy: str, shared: dict[str, Any] | None = None) -> Problem:
        return Problem(
            self.episodes, self.policies[policy], self.horizon, self.discount, 0.95, self.seed, self.device, shared
        )

    def fitted(self, policy: str, fit: Callable[..., T], *options: Any) -> T:
        key = policy, fit, options
        if key in self._critics:
            self.time_saved += self._critics[key][1]
        else:
            start = clock()
            self._critics[key] = fit(self.problem(policy), *options), clock() - start
        return self._critics[key][0]


@dataclass(frozen=True)
class Estimator:
    """A `kind` of estimator, which is "qmmr" or a name in `OTHERS`, with keyword arguments for it."""

    name: str
    kind: str
    options: dict[str, Any]

    @property
    def function(self) -> Callable[..., Any]:
        return qmmr_torch.evaluate if self.kind == "qmmr" else OTHERS[self.kind]

    @property
    def settings(self) -> dict[str, Any]:
        """Plain values, defaults included, so that a changed default also makes earlier records stale."""
        parameters = inspect.signature(self.function).parameters
        defaults = {name: each.default for name, each in parameters.items() if name not in _SET_BY_THE_BENCHMARK}
        return {"estimator": self.kind, "release": _release(self.kind), **_describe(defaults | self.options)}

    def __call__(self, trial: Trial) -> dict[str, Outcome]:
        if self.kind != "qmmr":
            shared: dict[str, Any] = {}  # among the policies, as in `compare`
            estimates = {name: self._baseline(trial, name, trial.problem(name, shared)) for name in trial.policies}
            return {name: Outcome(each.estimate, each.interval, each.bound) for name, each in estimates.items()}
        options = {"horizon": trial.horizon, "discount": trial.discount, "seed": trial.seed, "device": trial.device}
        options |= self.options
        episodes = dataclasses.replace(trial.episodes, behavior_log_prob=None)  # not even for the cross-check
        if len(trial.policies) > 1:
            results = qmmr_torch.compare(episodes, dict(trial.policies), **options).results
        else:
            results = {name: self.function(episodes, each, **options) for name, each in trial.policies.items()}
        return {
            name: Outcome(
                each.estimate,
                each.interval,
                each.bound,
                each.reliable,
                list(each.warnings),
                each.standard_error,
                dict(each.settings),
            )
            for name, each in results.items()
        }

    def _baseline(self, trial: Trial, policy: str, problem: Problem) -> Estimate:
        if self.kind == "neural_fqe":
            return neural.direct(problem, trial.fitted(policy, critic.fit_critic))
        if self.kind == "wdr":
            return neural.doubly_robust(problem, trial.fitted(policy, critic.fit_critic))
        if self.kind == "scope_rl" and (method := self.options.get("method")) in scope_rl_ope.NEED_Q:
            scope_rl_ope.check(problem, method)
            updates = self.options.get("updates")
            return scope_rl_ope.estimate(problem, method, trial.fitted(policy, fit_q, updates), updates)
        return solve(self.function, problem, **self.options)


def make_estimator(name: str, variants: Mapping[str, Any] | None = None) -> Estimator:
    """A variant is keyword arguments of `evaluate`, or of the baseline that its key `estimator` names."""
    known = {**BUILT_IN, **(variants or {})}
    if name not in known:
        raise InputError(f"There is no estimator {name!r}. The estimators are: {', '.join(known)}.")
    if not re.fullmatch(r"\w[\w.+-]{0,63}", name, re.ASCII):
        raise InputError(f"{name!r} names a folder, so it must be at most 64 letters, digits and signs of _.+-")
    if not isinstance(known[name], Mapping):
        raise InputError(f"The variant {name} must be keyword arguments, as in {{stationary: true}}.")
    options = dict(known[name])
    kind = options.pop("estimator", "qmmr")
    if kind not in ("qmmr", *OTHERS):
        raise InputError(f"The variant {name} has estimator={kind}. Choose qmmr, {', '.join(OTHERS)}.")
    estimator = Estimator(name, kind, options)
    allowed = [key for key in inspect.signature(estimator.function).parameters if key not in _SET_BY_THE_BENCHMARK]
    if unknown := [str(key) for key in options if key not in allowed]:
        raise InputError(
            f"The variant {name} cannot set {', '.join(unknown)}. It may set: {', '.join(allowed) or '-'}."
        )
    if kind in _IMPORTS:
        _IMPORTS[kind]()  # a missing library is an error now, and no refusal to record
    return estimator


def _release(kind: str) -> str:
    """The version of the code that does the estimating."""
    if kind in _LIBRARIES:
        return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES[kind])
    return qmmr_torch.__version__


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {each.name: _describe(getattr(value, each.name)) for each in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    if isinstance(value, torch.nn.Module) or not hasattr(value, "__qualname__"):
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))
    return f"{value.__module__}.{value.__qualname__}"
