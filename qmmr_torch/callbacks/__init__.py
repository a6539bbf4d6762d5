"""Evaluate an agent on fixed logs while it trains. Any number of callbacks may share one `Fitted`."""

from typing import TYPE_CHECKING, Any

from qmmr_torch.callbacks.d3rlpy import D3rlpyEvaluator
from qmmr_torch.errors import import_extra

if TYPE_CHECKING:
    from qmmr_torch.callbacks.sb3 import StableBaselinesCallback

__all__ = ["D3rlpyEvaluator", "StableBaselinesCallback"]


def __getattr__(name: str) -> Any:
    if name != "StableBaselinesCallback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_extra("stable_baselines3", "sb3", name)  # its base class is the library's
    return import_extra(f"{__name__}.sb3", "sb3", name).StableBaselinesCallback
