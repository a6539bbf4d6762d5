"""The distribution of the target's return: from the learned model where one serves, and else from weights alone."""

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.distribution.imagined import forgets, from_model, imagine
from qmmr_torch.estimator.distribution.reweighted import from_weights
from qmmr_torch.estimator.distribution.steps import Cdf, corrected, finish, logged_returns
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.policies.tables import AsLogged
from qmmr_torch.results.result import Result
from qmmr_torch.results.risk import Distribution

_FORGETS = (
    "The model's errors last from step to step within an episode, so its returns vary less or more than real ones. "
    "Add what sets episodes apart to the observation, or pass history=2."
)


def estimate_distribution(sweep: Sweep, episodes: Episodes, policy: object, mean: Result) -> Distribution:
    """`episodes` and `policy` are as the user gave them, and `mean` is what the sweep found."""
    run = sweep.run.by_step()
    longest = int(run.group.gather(episodes.lengths.max()).max())
    can_reweight = run.horizon <= longest or not run.group.count(int((~episodes.terminated).sum()))
    logged = _logging_policys(sweep, episodes) if can_reweight else None
    if imagined := imagine(sweep):
        doubts = [_FORGETS] if forgets(sweep, imagined) else []
        if not (doubts and can_reweight):
            return finish(run, from_model(sweep, imagined, doubts), logged, mean)
    if not can_reweight:
        why = f", because {sweep.why_none}" if sweep.why_none else ""
        raise InputError(
            f"The return's distribution over {run.horizon:,} steps needs episodes that long or a learned model. The "
            f"logs are truncated after {longest:,} steps, and no model served{why}. Pass horizon={longest}."
        )
    return finish(run, from_weights(sweep.request, run, episodes, policy), logged, mean)


def _logging_policys(sweep: Sweep, episodes: Episodes) -> Cdf:
    """Where episodes drop out, its weights must know the return so far, as the target's must."""
    run = sweep.run.by_step()
    if "logged distribution" not in run.shared:
        returns, complete = logged_returns(run)
        if run.group.count(int((~complete).sum())):
            run.shared["logged distribution"] = corrected(from_weights(sweep.request, run, episodes, AsLogged()))
        else:
            run.shared["logged distribution"] = Cdf.of(returns, run.start_weights()[:, 0], run).proper()
    return run.shared["logged distribution"]
