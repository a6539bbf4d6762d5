"""A callback for the training loops of Stable-Baselines3 and sb3-contrib."""

from dataclasses import replace
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from qmmr_torch.callbacks.curve import Curve
from qmmr_torch.fitting import Fitted
from qmmr_torch.levels.settings import check_count
from qmmr_torch.policies.sb3 import StableBaselines


class StableBaselinesCallback(Curve, BaseCallback):
    """Logs `qmmr/estimate`, `qmmr/low`, `qmmr/high` and `qmmr/reliable` through the model's own logger.

    It evaluates when training starts and ends, and before the first rollout past each multiple of `every`, since an
    agent changes only between rollouts. `history` keeps those numbers, and `result` is the latest `Result`.

    Args:
        fitted: from `qmmr_torch.fit`.
        every: the timesteps between evaluations, counted over all environments.
        name: what stands before the slash, to tell several callbacks apart.
        **options: those of `policies.StableBaselines`, such as `deterministic=True`.
    """

    def __init__(self, fitted: Fitted, every: int = 10_000, *, name: str = "qmmr", **options: Any) -> None:
        check_count("every", every)
        Curve.__init__(self, fitted)
        BaseCallback.__init__(self)
        self.every, self.name, self._adapter, self._due = int(every), name, StableBaselines(None, **options), 0

    def _on_training_start(self) -> None:
        self._evaluate()

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self._due:
            self._evaluate()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        if self.history[-1]["step"] != self.model.num_timesteps:
            self._evaluate()

    def _evaluate(self) -> None:
        step = self.model.num_timesteps
        self._due = (step // self.every + 1) * self.every
        for key, value in self.add(replace(self._adapter, model=self.model), step).items():
            self.logger.record(f"{self.name}/{key}", value)
        self.logger.record("time/total_timesteps", step, exclude="tensorboard")
        self.logger.dump(step)
