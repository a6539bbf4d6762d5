"""The learned model's own value, with no weights to correct it."""

import torch

from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.baselines.registry import with_shared_arguments
from qmmr_torch.critics.learning import Learner
from qmmr_torch.critics.protocol import Unusable
from qmmr_torch.errors import InputError
from qmmr_torch.levels.group import Group
from qmmr_torch.levels.levels import Levels
from qmmr_torch.levels.streams import Streams


# Not in `BASELINES`: programs loop over those, and this one refuses logs on which the others all answer.
@with_shared_arguments
def model_based(problem: Problem) -> Estimate:
    """Learn the dynamics from all logged steps, and run the target in them. It is the model that the default uses."""
    episodes, target = problem.episodes, problem.target
    rewards = float(episodes.rewards.min()), float(episodes.rewards.max())
    placed = {"group": Group(problem.device), "streams": Streams(problem.seed)}
    run = Levels(episodes, [target], problem.horizon, problem.discount, rewards, **placed)  # type: ignore[arg-type]
    with torch.inference_mode(False), torch.no_grad():
        key = f"learner for {target.action_space}"
        if key not in problem.shared:
            problem.shared[key] = Learner(run, False, None, lambda *_: None)
        try:
            return Estimate(float(problem.shared[key].learn(target, lambda *_: None).model_value(run)))
        except Unusable as error:
            raise InputError(f"model_based cannot use a model here, because {error}.") from error
