"""Whether a run uses a learned critic, and each policy's if it does."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from qmmr_torch.critics.learning import Learner, Outcome
from qmmr_torch.critics.network import Progress
from qmmr_torch.critics.protocol import Unusable
from qmmr_torch.discriminators.items import item_codes
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.estimator.request import Request
from qmmr_torch.levels.levels import Levels
from qmmr_torch.observers import Observer, TrainingReport
from qmmr_torch.solvers.projected_gradient import ProjectedGradient


def learn(
    request: Request, everyone: Levels, run: Levels, names: list[str], observers: Sequence[Observer]
) -> list[Outcome]:
    """For the policies of `run`, by these `names`. The model is learned once for `everyone`."""
    neural = request.discriminator
    if not isinstance(neural, Neural) or not neural.value_network:
        return [None] * len(names)
    if not (isinstance(request.solver, ProjectedGradient) and request.solver.automatic):
        return ["only the default solver, with penalty='auto', may read later steps"] * len(names)
    if neural.body is not None:
        return ["the target cannot act on the body's features"] * len(names)

    def progress(network: str, policy: str | None) -> Progress:
        def report(update: int, updates: int, loss: Tensor, held_out_loss: Tensor) -> None:
            for observer in observers:
                observer.training(TrainingReport(network, policy, update, updates, loss, held_out_loss))

        return report

    if "learner" not in run.shared:
        features = None if neural.action_features is None else item_codes(everyone, neural.action_features)
        run.shared["learner"] = Learner(everyone, bool(request.stationary), features, progress("dynamics model", None))
    outcomes: list[Outcome] = []
    for name, target in zip(names, run.targets, strict=True):
        try:
            learned = run.shared["learner"].learn(target, progress("value network", name))
            outcomes.append(replace(learned, responds=neural.trains))
        except Unusable as error:
            outcomes.append(str(error))
    return outcomes
