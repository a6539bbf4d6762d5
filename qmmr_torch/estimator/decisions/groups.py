"""The value and the gain for the episodes that start with each value of a column."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.naming import Columns
from qmmr_torch.errors import InputError, advice
from qmmr_torch.estimator.decisions.columns import Ranges, state_entries, state_values
from qmmr_torch.estimator.decisions.standing import Standing
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.levels.group import Group as Processes
from qmmr_torch.results.decisions import Group, Groups, Label
from qmmr_torch.results.rounding import counted
from qmmr_torch.scores.joint import Joint, equality_p_value
from qmmr_torch.scores.noise import Noise
from qmmr_torch.scores.scores import Scores

QUARTILES, FEW_NUMBERS, MOST_GROUPS = (0.25, 0.5, 0.75), 12, 50
LEAST_EPISODES = 30
MOST_MOVED = 0.1  # of a step's episodes that may have left their first group, for the groups to count as lasting
# At a step, a group's own episodes must be worth so many equal ones, and hold this part of their share of its weight.
# It is too thin if they do not at this share of its steps.
LEAST_EFFECTIVE, LEAST_KEPT, THIN_SHARE = 10.0, 0.1, 0.25
_BORROWED = (
    "Too few of its own episodes acted as the target would, so its value is borrowed from the other groups. Log more "
    "of them that try the target's actions."
)
_NAMED_COLUMNS = 30


@dataclass(frozen=True)
class Grouping:
    """Each episode's place [episodes] among the `labels` of a `column`, which nearly all keep for `lasting` steps."""

    column: str
    labels: list[Label]
    places: Tensor
    lasting: int

    @staticmethod
    def of(episodes: Episodes, by: str, processes: Processes) -> "Grouping":
        entries = state_entries(episodes)
        names = [entry.name for entry in entries]
        if (place := Columns((name, place) for place, name in enumerate(names)).get(by)) is None:
            raise InputError(
                f"by names the column {by!r}, but the state has {names[:_NAMED_COLUMNS]}. If the logs have it, read it "
                f"as a covariate, which the policy does not see: {advice(columns={'covariate': by})}."
            )
        owners = torch.arange(len(episodes), device="cpu")
        values = state_values(episodes, owners, torch.zeros_like(owners), [place])[:, 0]
        ranges = Ranges.of(entries[place], values, processes, QUARTILES, MOST_GROUPS, FEW_NUMBERS)
        places, owners = ranges.bins(values), torch.repeat_interleave(episodes.lengths)
        steps = torch.arange(episodes.steps, device="cpu") - episodes.offsets[owners]
        moved = ranges.bins(state_values(episodes, owners, steps, [place])[:, 0]) != places[owners]
        longest = int(processes.gather(episodes.lengths.max()).max())
        movers, present = (processes.total(each.bincount(minlength=longest)) for each in (steps[moved], steps))
        return Grouping(names[place], ranges.labels, places, int((movers <= MOST_MOVED * present).cumprod(0).sum()))


@dataclass(frozen=True)
class _Confinement:
    """Keeps a group's weights on its own `members` [episodes], in the first `rows` of the table.

    A class that makes little of the column spreads them over all groups, and so would shrink each group's effect toward
    the others' with no sign of it in the noise. Once episodes change groups, the others' steps are the group's too.
    """

    members: Tensor
    rows: int

    def scores(self, sweep: Sweep) -> Scores:
        run, (weights, own, scales, thin) = sweep.run, self._parts(sweep)
        changes = (own * scales[:, None] - weights).where(~thin[:, None], 0.0)
        terms = (_discounts(sweep, len(weights)) @ (changes * sweep.residuals[: len(weights)])).cpu()
        shift, scores = float(run.total(terms.sum())) / run.count, sweep.scores
        terms = scores.noise.deviations * run.count + terms - shift * sweep.starts[:, 0].cpu()
        return replace(scores, estimate=scores.estimate + shift, noise=Noise.over(run, terms))

    def too_thin(self, sweep: Sweep) -> bool:
        weights, _, _, thin = self._parts(sweep)
        shares = sweep.run.total(weights.sum(1)).abs() * _discounts(sweep, len(weights))
        return bool(shares[thin].sum() > THIN_SHARE * shares.sum())

    def _parts(self, sweep: Sweep) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The weights and the members'; by row, what restores the mass, and whether too few are left to carry it."""
        run, rows = sweep.run, min(self.rows, len(sweep.residuals))
        weights = sweep.weights[:rows]
        own = weights * self.members.to(run.device)
        mass, kept, squares = run.total(torch.stack([weights.sum(1), own.sum(1), own.square().sum(1)]))
        share = run.group.count(int(self.members.sum())) / run.count
        enough = (kept.square() >= LEAST_EFFECTIVE * squares) & (kept > LEAST_KEPT * share * mass.abs())
        return weights, own, mass / kept, ~enough


def _discounts(sweep: Sweep, rows: int) -> Tensor:
    return sweep.run.zeros(rows) + 1 if sweep.run.pooled else sweep.trace.discounts[:rows]


def assess_groups(
    sweep: Sweep, grouping: Grouping, reliable: bool, doubts: Callable[[Standing], list[str]]
) -> tuple[Groups, float]:
    """The groups, and the p-value of equal gains. `doubts` judges a group's weights, if the whole is `reliable`.

    Whether a later step's weight suits a group depends on who else passes through its state. So each group gets weights
    of its own, and not its episodes' share of the whole's.
    """
    run, confidence, found = sweep.run, sweep.request.confidence, []
    for place, label in enumerate(grouping.labels):
        members = grouping.places == place
        starts = run.start_weights()[:, 0].cpu() * members
        if (mass := float(run.total(starts.sum())) / run.count) > 0:
            own, count = sweep.restarted(starts / mass), run.group.count(int(members.sum()))
            confinement = _Confinement(members, grouping.lasting)
            standing, warnings = Standing(own, confinement.scores), []
            if reliable and count < LEAST_EPISODES:
                warnings = [f"It has only {counted(count, 'episode')}. Log at least {LEAST_EPISODES}, or merge groups."]
            elif reliable:
                warnings = [_BORROWED] if confinement.too_thin(own) else doubts(standing)
            found.append((label, count, standing.returns, warnings))
    joint = Joint.of(run, [pair.gain for _, _, pair, _ in found]).confidence(confidence)
    groups = Groups()
    for label, count, pair, warnings in found:
        groups[label] = Group(
            estimate=pair.value.estimate,
            interval=pair.value_interval(confidence),
            reliable=reliable and not warnings,
            label=label,
            episodes=count,
            warnings=warnings,
            behavior_value=pair.base.estimate,
            gain_interval=pair.gain_interval(confidence),
            joint_gain_interval=pair.gain_interval(joint),
        )
    trusted = [pair.gain for label, _, pair, _ in found if groups[label].reliable]
    return groups, equality_p_value(run, trusted) if trusted else math.nan
