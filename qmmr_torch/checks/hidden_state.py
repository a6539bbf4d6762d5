"""Bellman residuals that history predicts, and the weights do not match: state is left out, or the critic is poor.

The test regresses the residuals on a window of recent steps, and values the weights' gap on that fit. That is how far
the estimate would move if the window were part of the state. History also helps a critic that merely approximates Q, so
hidden state is named only if history tells more about the rewards or the next states too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.checks import target_memory
from qmmr_torch.checks.case import Case
from qmmr_torch.checks.evidence import recent
from qmmr_torch.checks.evidence.origin import Origin
from qmmr_torch.checks.evidence.rows import Rows
from qmmr_torch.checks.evidence.window import window_of_the_logs
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import more_effort, more_episodes
from qmmr_torch.errors import advice
from qmmr_torch.scores.interval import student_quantile
from qmmr_torch.scores.noise import Noise

CHANCE = 1e-4  # of a false alarm in each window, on each side
LEAST_SHIFT = 0.75  # of the interval's half-width
ROUGH_MODEL = 0.5  # the share of a model's error that more training would remove; hidden state looks like noise
_INTERACTIONS = 3  # columns of the action that multiply the history
_RIDGE = 1e-3


@dataclass(frozen=True)
class Shift:
    """How far a window of `length` steps would move the estimate, and each row's part in that."""

    length: int
    size: float
    noise: Noise
    by_row: Tensor

    @property
    def evident(self) -> bool:
        return abs(self.size) > student_quantile(1 - CHANCE, self.noise.freedom) * self.noise.standard_error


def check(case: Case) -> Iterator[str]:
    if len(case.run) < 2 or too_few(case):
        return
    sample = recent.episode_sample(case.run, case.settings["stationary"])
    least = LEAST_SHIFT * (case.interval[1] - case.interval[0]) / 2 + case.rounding
    found = [shift for shift in shifts(case, sample) if abs(shift.size) > least and shift.evident]
    if not found or target_memory.warning(case):  # a target's memory also shows in the residuals
        return
    largest = max(abs(shift.size) for shift in found)
    shift = next(each for each in found if abs(each.size) > 0.8 * largest)
    curve = sample.by_step(shift.by_row) / shift.size
    evidence = (
        f"most of all at {name_steps(curve >= 0.25 * curve.max())}, and allowing for them moves the estimate by about "
        f"{shift.size:+.2g}."
    )
    yield _diagnosis(case, evidence)


def _diagnosis(case: Case, evidence: str) -> str:
    origin, lead = Origin.of(case.run), case.critics and case.critics.lead
    window = window_of_the_logs(origin.plain, case.settings["stationary"])
    longer = advice(history=window) if window > origin.window else None
    if not window or (lead and lead.simulation.approximation > ROUGH_MODEL):
        otherwise = f"try {longer}" if longer else "the observations may leave something out"
        return (
            f"The critic fits poorly: earlier steps predict its errors, {evidence} Use {more_effort(case)}, or log "
            f"{more_episodes(case, 4)}. If that does not help, {otherwise}."
        )
    remedy = (
        f"Use {longer}, or add what is missing to the observations."
        if longer
        else f"A longer window predicts no better. Add what is missing to the observations, or use {more_effort(case)}."
    )
    return (
        "The observations seem to leave out part of the state: earlier steps still predict what comes, "
        f"{evidence} {remedy} More episodes will not help."
    )


def shifts(case: Case, sample: Rows) -> Iterator[Shift]:
    """One for each window. An action's effect may show up to a window later, so that many residuals are summed."""
    run, pooled, bellman = case.run, case.settings["stationary"], case.critique.residuals
    residuals = bellman[sample.steps, sample.owners, None]
    own, starts = case.trace.weights, run.start_weights()[sample.owners, :1].float()
    weights, previous = (each[:, None].float() for each in sample.discounted_weights(own, pooled))
    # The last weight says how well the last action suited the target, which no linear term does.
    events = torch.cat([recent.events(sample), (own[sample.steps, sample.owners, None].float() / starts).asinh()], 1)
    logged, offered = (
        recent.few_actions(run, each, _INTERACTIONS) for each in (sample.actions, sample.mean_actions(run.target))
    )
    center = sample.mean(logged).float()
    logged, offered = (pad(each - center, (1, 0), value=1.0) for each in (logged, offered))
    gaps = (previous * offered - weights * logged) / (sample.share * run.count)

    centered = (lambda columns: columns) if pooled else sample.centered_by_step
    known = pad(centered(recent.few_states(sample)), (1, 0), value=1.0)
    windows = recent.window_lengths(run), recent.past_sums(sample, events), recent.future_sums(sample, residuals)
    for length, past, outcomes in zip(*windows, strict=True):
        columns = torch.cat([known, centered(past)], 1)
        known = columns if length == 1 else known  # the last step stays beside each longer window
        by_row, errors = _valued_gap(sample, columns, logged, gaps, outcomes, starts)
        noise = Noise.over(run, sample.by_episode(by_row + errors) * run.count)
        yield Shift(length, float(run.total(by_row.sum())), noise, by_row)


def _valued_gap(
    sample: Rows, columns: Tensor, logged: Tensor, gaps: Tensor, outcomes: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor]:
    """Regress `outcomes` on columns × action. Each row's part in the gap on that fit, and in the error of the fit."""
    run = sample.run
    design = (columns[:, :, None] * logged[:, None]).flatten(1)
    weighted = design * starts
    gram = run.total((weighted.T @ design).to(run.wide))
    gram.diagonal().mul_(1 + _RIDGE).add_(1e-3)
    moments = torch.stack([(weighted.T @ outcomes)[:, 0], (columns.T @ gaps).flatten()], 1)
    fit, influence = torch.linalg.solve(gram, run.total(moments.to(run.wide))).float().unbind(1)
    by_row = (columns @ fit.view(columns.shape[1], -1) * gaps).sum(1)
    return by_row.to(run.wide), (weighted @ influence * (outcomes[:, 0] - design @ fit)).to(run.wide)
