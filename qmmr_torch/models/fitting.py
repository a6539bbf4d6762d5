"""Fit the dynamics network. A short trial's held-out errors decide its size, and whether it sees the step."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from qmmr_torch.encoding.encoder import clock
from qmmr_torch.models.dynamics import Dynamics
from qmmr_torch.models.successors import Successors
from qmmr_torch.models.transitions import Sample
from qmmr_torch.networks.training import Plan, Trainer
from qmmr_torch.tuned import learned as tuned

NETWORK, TIMED_NETWORK = "network", "network that sees the step"


def fit_dynamics(sample: Sample, trainer: Trainer, effort: float, folds: int, given: int = 0) -> Dynamics:
    """A model without the step carries over between levels, so the step joins only if the errors call for it."""
    data, pooled = sample.data, sample.run.pooled
    successors, size = (
        Successors(data, sample.states, given),
        math.sqrt(len(data) * (sample.entries + data.actions[0].numel())),
    )
    last = _last_step(sample)
    plain = last[:, : int(not pooled and _ends_at_the_last_step(sample))]
    small = _small(max(tuned.TRIAL_UPDATES * min(effort, 1.0), 12), folds)
    trial = Dynamics(sample, successors, plain, small, NETWORK).fit(trainer, tuned.MODEL_SPARSITY)
    timed = not pooled and float(trial.drift.sum()) > tuned.TIMED_SHARE
    precise = trial.approximation > tuned.PRECISE[0] or trial.unexplained < tuned.PRECISE[1]
    if precise and size > tuned.LARGE_SIZE / 3:
        plan, sparsity = _large(min(size / tuned.LARGE_SIZE, 1.0) ** 4 * effort, folds), 0.0
    else:
        updates = min(tuned.MODEL_UPDATES * size * (1 + precise), tuned.MOST_UPDATES) * effort
        plan, sparsity = _small(max(updates, small.updates), folds), tuned.MODEL_SPARSITY * (not precise)
        if not timed and plan.updates < 1.5 * small.updates:
            return trial
    seen = torch.cat([last, clock(len(last), tuned.MODEL_CLOCK, last.device)], 1) if timed else plain
    return Dynamics(sample, successors, seen, plan, TIMED_NETWORK if timed else NETWORK).fit(
        replace(trainer, earlier=small.updates), sparsity
    )


def _small(updates: float, folds: int) -> Plan:
    return Plan(*tuned.SMALL_MODEL, round(updates), tuned.MODEL_RATE, tuned.MODEL_DECAY, folds)


def _large(budget: float, folds: int) -> Plan:
    """For errors that more capacity shrinks. A `budget` of 1 is that of the largest logs."""
    width, depth, batch, updates = tuned.LARGE_MODEL
    scale = min(max(budget**0.25, 0.5), 2.0)
    cost = (scale**2 + tuned.UPDATE_OVERHEAD) / (1 + tuned.UPDATE_OVERHEAD)
    updates, rate = max(round(updates * budget / cost), 600), min(tuned.MODEL_RATE, tuned.LARGE_RATE / scale)
    return Plan(16 * round(width * scale / 16), depth, batch, updates, rate, tuned.MODEL_DECAY, min(folds, 3))


def _last_step(sample: Sample) -> Tensor:
    """[steps, 1], a flag for the last logged step."""
    steps = torch.arange(int(sample.data.steps.max()) + 1, device=sample.run.device)
    return (steps == steps[-1]).float()[:, None] * 2


def _ends_at_the_last_step(sample: Sample) -> bool:
    """Whether a fixed length ends the episodes, which no state need show."""
    last = sample.data.terminated[sample.data.steps == sample.data.steps.max()]
    return len(last) >= tuned.FEW_VALUES and bool(last.all())
