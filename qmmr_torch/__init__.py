"""Off-policy evaluation by recursive reweighting and moment matching (Q-MMR)."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qmmr_torch import callbacks as callbacks
    from qmmr_torch import policies as policies
    from qmmr_torch.comparison import compare as compare
    from qmmr_torch.data.collection import collect as collect
    from qmmr_torch.data.episodes import Episodes as Episodes
    from qmmr_torch.data.loading import load as load
    from qmmr_torch.data.recording import Recorder as Recorder
    from qmmr_torch.discriminators.finite import Finite as Finite
    from qmmr_torch.discriminators.kernel import Kernel as Kernel
    from qmmr_torch.discriminators.linear import Linear as Linear
    from qmmr_torch.discriminators.neural import Neural as Neural
    from qmmr_torch.discriminators.tabular import Tabular as Tabular
    from qmmr_torch.errors import InputError as InputError
    from qmmr_torch.evaluation import evaluate as evaluate
    from qmmr_torch.fitting import Fitted as Fitted
    from qmmr_torch.fitting import fit as fit
    from qmmr_torch.results.result import Comparison as Comparison
    from qmmr_torch.results.result import Result as Result
    from qmmr_torch.results.risk import Distribution as Distribution
    from qmmr_torch.risk import distribution as distribution
    from qmmr_torch.solvers.exact import Exact as Exact
    from qmmr_torch.solvers.importance import ImportanceSampled as ImportanceSampled
    from qmmr_torch.solvers.no_regret import NoRegretFunctions as NoRegretFunctions
    from qmmr_torch.solvers.no_regret import NoRegretWeights as NoRegretWeights
    from qmmr_torch.solvers.projected_gradient import ProjectedGradient as ProjectedGradient

__version__ = "0.3.0"

# Names are imported on first use, so that `qmmr-train --help` does not wait for torch.
_HOMES = {
    "Comparison": "results.result",
    "Distribution": "results.risk",
    "Episodes": "data.episodes",
    "Exact": "solvers.exact",
    "Finite": "discriminators.finite",
    "Fitted": "fitting",
    "ImportanceSampled": "solvers.importance",
    "InputError": "errors",
    "Kernel": "discriminators.kernel",
    "Linear": "discriminators.linear",
    "Neural": "discriminators.neural",
    "NoRegretFunctions": "solvers.no_regret",
    "NoRegretWeights": "solvers.no_regret",
    "ProjectedGradient": "solvers.projected_gradient",
    "Recorder": "data.recording",
    "Result": "results.result",
    "Tabular": "discriminators.tabular",
    "collect": "data.collection",
    "compare": "comparison",
    "distribution": "risk",
    "evaluate": "evaluation",
    "fit": "fitting",
    "load": "data.loading",
}
_PACKAGES = ("baselines", "callbacks", "policies", "population")
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, *_PACKAGES, "__version__"]
