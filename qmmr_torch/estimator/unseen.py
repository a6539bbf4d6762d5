"""The error that comes from pairs which the target reaches and a level's logs never show.

Where states repeat, the class fits each logged pair exactly. Without noise the residuals are then zero, and all the
error lies in what the class guessed for the other pairs.
"""

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.repeats import state_hashes, states_repeat
from qmmr_torch.levels.levels import Level, Levels

_CELLS = 16_381  # a prime, by which pairs are hashed


class UnseenPairs:
    """Collects levels, and then gives [C]: a standard deviation for the value of those guesses.

    Each guess is taken to be off by as much as the advantages of the level's logged pairs vary. Its errors at different
    levels add up, and those of different pairs are independent.
    """

    def __init__(self, run: Levels, columns: int) -> None:
        self._run, self._applies = run, run.target.exact and states_repeat(run)
        self._errors = run.zeros(_CELLS if self._applies else 1, columns)

    def add(self, level: Level, previous: Tensor, advantages: Tensor) -> None:
        """`previous` [m, 1] is the target's discounted weight on the states; `advantages` [k, C] is r + γV′ − V."""
        if not self._applies:
            return
        space = self._run.action_space
        actions = torch.arange(space.choices or 0, device=level.device)
        cells = (state_hashes(level.observations)[:, None] % _CELLS * len(actions) + actions) % _CELLS
        taken = cells[: len(advantages)].gather(1, space.index(level.actions)[:, None])[:, 0]
        powers = torch.stack([torch.ones_like(advantages), advantages, advantages.square()], 1)
        counts, sums, squares = level.total(level.zeros(_CELLS, *powers.shape[1:]).index_add(0, taken, powers)).unbind(
            1
        )
        visits = level.mix.probabilities * previous.clamp(min=0)
        visits = level.zeros(_CELLS, 1).index_add(0, cells.flatten(), visits.view(-1, 1)) / level.count
        self._errors += visits * (counts == 0) * _spread(counts, sums, squares)

    def deviation(self) -> Tensor:
        return self._run.total(self._errors).norm(dim=0)


def _spread(counts: Tensor, sums: Tensor, squares: Tensor) -> Tensor:
    """[C], the root mean square of the logged pairs' mean advantages, less what the noise within a pair explains."""
    shares, pairs = (counts > 0) / counts.clamp(min=1), (counts > 0).sum(0)
    noise = (squares - sums.square() * shares).sum(0) / (counts.sum(0) - pairs).clamp(min=1)
    return (((sums * shares).square() - noise * shares).sum(0) / pairs).clamp(min=0).sqrt()
