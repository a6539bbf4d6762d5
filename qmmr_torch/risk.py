"""The distribution of a policy's return."""

from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.evaluation import evaluate
from qmmr_torch.results.risk import Distribution


def distribution(episodes: Episodes, policy: object, **settings: Any) -> Distribution:
    """Estimate the distribution of the return that `policy` would earn, with any of `evaluate`'s settings.

    This is `evaluate(..., distribution=True).distribution`. Call that to get the mean too, or to save or plot it.

    Returns:
        The CDF, quantiles and CVaR, each with an interval, and the verdict on them.

    Raises:
        InputError: as `evaluate` does, and if the horizon lies beyond the logs and no learned model serves.
    """
    settings["distribution"] = True
    found = evaluate(episodes, policy, **settings).distribution
    assert found is not None
    return found
