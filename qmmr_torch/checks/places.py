"""Naming the place that a warning concerns."""

from torch import Tensor


def name_steps(chosen: Tensor) -> str:
    """'step 3' or 'steps 0-4, 7 and 9-12', counting from 0; at most four runs are named."""
    runs: list[list[int]] = []
    for step in chosen.nonzero()[:, 0].tolist():
        if runs and runs[-1][1] == step - 1:
            runs[-1][1] = step
        else:
            runs.append([step, step])
    if len(runs) > 4:
        return f"{int(chosen.sum())} of the steps from {runs[0][0]} to {runs[-1][1]}"
    names = [str(first) if first == last else f"{first}-{last}" for first, last in runs] or ["none"]
    listed = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    return f"step {listed}" if int(chosen.sum()) == 1 else f"steps {listed}"
