"""States that the logs show more than once, whether they are written as categories, numbers or pixels."""

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations, leaves
from qmmr_torch.levels.levels import Levels

_ROWS, _ENTRIES = 4096, 2**22  # bounds on the sample, and on what is hashed at once
_DISTINCT_SHARE = 0.5


def state_hashes(observations: Observations) -> Tensor:
    """[B] int64, equal for equal observations on every device."""
    generator, hashes = torch.Generator("cpu").manual_seed(0), []
    for leaf in leaves(observations):
        values = leaf.reshape(len(leaf), leaf.shape[1:].numel())
        factors = torch.randint(2**62, values.shape[1:], generator=generator, device="cpu").to(leaf.device) * 2 + 1
        parts = values.split(max(1, _ENTRIES // max(values.shape[1], 1)))
        # Adding zero makes −0 and 0 the same bits. The products wrap around, which is what mixes them.
        bits = ((part.float() + 0.0).view(torch.int32) if part.is_floating_point() else part for part in parts)
        hashes.append(torch.cat([(each.long() * factors).sum(1) for each in bits]))
    return torch.stack(hashes).sum(0)


def states_repeat(run: Levels) -> bool:
    """Whether most logged steps are in a state that another one shows too."""
    if "states repeat" not in run.shared:
        episodes = run.episodes
        size = sum(space.size for space in leaves(episodes.observation_space))
        count = min(episodes.steps, _ROWS, max(256, _ENTRIES // max(size, 1)))
        rows = torch.arange(count, device="cpu") * episodes.steps // count
        distinct = len(state_hashes(episodes.observations_at(rows, "cpu")).unique())
        run.shared["states repeat"] = run.group.count(distinct) < _DISTINCT_SHARE * run.group.count(count)
    return run.shared["states repeat"]
