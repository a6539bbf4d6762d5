"""The learned model's own value, with no weights to correct it."""

import torch

from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.baselines.registry import with_shared_arguments
from qmmr_torch.critics.coding import needs_a_code
from qmmr_torch.critics.learning import Learner, Recipe
from qmmr_torch.errors import InputError
from qmmr_torch.levels.group import Group
from qmmr_torch.levels.levels import Levels
from qmmr_torch.levels.streams import Streams
from qmmr_torch.models.protocol import Unusable
from qmmr_torch.networks.training import Trainer


# Not in `BASELINES`: programs loop over those, and this one refuses logs on which the others all answer.
@with_shared_arguments
def model_based(problem: Problem) -> Estimate:
    """Learn the dynamics from all logged steps, and run the target in them. It is the model that the default uses."""
    episodes, target = problem.episodes, problem.target
    rewards = float(episodes.rewards.min()), float(episodes.rewards.max())
    placed = {"group": Group(problem.device), "streams": Streams(problem.seed)}
    run = Levels(episodes, target, problem.horizon, problem.discount, rewards, **placed)  # type: ignore[arg-type]
    with torch.inference_mode(False), torch.no_grad():
        learner = problem.shared.setdefault(f"learner for {target.action_space}", Learner(run, Recipe(), None))
        try:
            critics = learner.critics(run, Trainer(run), Trainer(run)) if not needs_a_code(run, None) else None
        except Unusable as error:
            raise InputError(f"model_based cannot use a model here, because {error}.") from error
        if critics is None or critics.lead is None:
            reason = "one step has no dynamics to learn" if critics else "it cannot imagine images or so many entries"
            raise InputError(f"model_based cannot use a model here, because {reason}.")
        first = run[0]
        starts = first.mean(run.start_weights()[first.owners] * critics.lead.at(first).expected)
        return Estimate(float(starts + critics.lead.simulation.gaps.sum()))
