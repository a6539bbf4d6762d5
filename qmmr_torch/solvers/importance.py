"""The target of the paper's section "Monte-Carlo Policy Evaluation and Importance Sampling"."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.levels.levels import Level
from qmmr_torch.policies.protocol import NoDensity
from qmmr_torch.solvers.exact import Exact
from qmmr_torch.solvers.protocol import Problem, Solution, Solver


def log_ratios(level: Level) -> Tensor:
    """[k, 1], log π(a | s) − log π_D(a | s) at the logged pairs. Raises `NoDensity` if the target has none."""
    run, count = level.run, len(level.actions)
    assert run.episodes.behavior_log_prob is not None
    rows, observations = level.rows[:count], map_leaves(lambda leaf: leaf[:count], level.observations)
    if level.mix.exact:
        own = level.mix.probabilities[:count].gather(1, run.action_space.index(level.actions)[:, None]).log()
    else:
        own = run.target.log_prob(observations, level.actions, level.step, rows)[:, None]
    return own.to(run.wide) - run.episodes.behavior_log_prob[rows, None].to(run.device, run.wide)


@dataclass(frozen=True)
class ImportanceSampled(Solver):
    """Have `solver` match mean(w_{h−1} · π(a | s) / π_D(a | s) · f(s, a)) in place of mean(w_{h−1} · f(s, π)).

    Cumulative importance weights have zero loss against this target. It needs the behavior's probabilities.
    Theorem 1 is about the other target, and does not cover the noise that the ratios add. If the logs lack the
    target's one action, every ratio is 0, and so are the weights, the loss and the estimate, whatever the true value.
    """

    solver: Solver = field(default_factory=Exact)

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            example = advice(Call("Exact"))
            raise InputError(f"ImportanceSampled wraps a solver, such as {example}, and not {self.solver!r}.")

    @property
    def automatic(self) -> bool:  # type: ignore[override]
        return self.solver.automatic

    def with_penalty(self, penalty: float) -> "ImportanceSampled":
        return replace(self, solver=self.solver.with_penalty(penalty))

    def check(self, discriminator: Discriminator) -> None:
        self.solver.check(discriminator)

    def pose(self, level: Level, previous: Tensor) -> Problem:
        if level.run.episodes.behavior_log_prob is None:
            raise InputError("ImportanceSampled needs the behavior's probabilities, and these logs have none.")
        try:
            ratios = log_ratios(level).exp()
        except NoDensity as error:
            raise InputError(f"ImportanceSampled needs the target's density: {error}") from error
        if not bool(ratios.square().sum().isfinite()):
            raise InputError(
                f"The importance ratios overflow at step {level.step}. Check the behavior's probabilities, "
                "or use the solver without ImportanceSampled, which needs none."
            )
        # A truncated episode's final state has no logged action, so it keeps the policy's own mean.
        on_target = torch.cat([torch.zeros_like(ratios), previous[len(ratios) :]])
        return Problem(level, previous, on_target, previous[: len(ratios)] * ratios)

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        return self.solver.solve(problem, functions)
