"""history="auto": the window of earlier steps that the logs, and a target given by row, call for."""

from collections.abc import Callable

from qmmr_torch.checks.evidence.window import window_of_the_logs
from qmmr_torch.checks.target_memory import window_of_the_target
from qmmr_torch.levels.levels import Levels


def with_chosen_window(plain: Levels, with_window: Callable[[int], Levels], pooled: bool) -> Levels:
    """A target's levels, by `with_window`. The checks would advise the same window.

    The logs' own window is found once, on the `plain` states, and so targets that are called share one model.
    """
    window = window_of_the_logs(plain, pooled)
    run = with_window(window)
    remembered = window_of_the_target(run, pooled)
    return with_window(remembered) if remembered > window else run
