"""Whether the step explains what a model without it leaves unexplained."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

_MOST_BINS = 24
_CHANCE = 16.0  # a squared t-statistic that chance hardly reaches, among all that are tried
_MOST_COLUMNS = 12
_LEAST_SHARE, _LEAST_DEVIATIONS = 0.01, 6.0


def residual_drift(residuals: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
    """[steps], each step's part in the largest share of a column of `residuals` [N, C] that the step explains.

    It may do so by itself, or through one of the first few `inputs` [N, I]. Neighboring steps are judged together.
    """
    bins, of_step = _bins(steps)
    members, inputs = one_hot(bins).float().T, inputs[:, :_MOST_COLUMNS]
    variances, shares = residuals.square().mean(0), []
    for column in pad(inputs - inputs.mean(0), (1, 0), value=1.0).T:
        products = residuals * column[:, None]
        # Steps at which a rare event never happened have tiny residuals of one sign, which show nothing.
        spread = (members @ products.square()).maximum((members @ column.square())[:, None] * variances)
        shares.append((((members @ products).square() / spread).nan_to_num(0.0, 0.0) - _CHANCE).clamp(min=0))
    table = torch.cat(shares, 1) / len(residuals)
    return (table[:, table.sum(0).argmax(0, keepdim=True)][:, 0] / one_hot(of_step).sum(0)[: len(table)])[of_step]


def pairs_drift(outcomes: Tensor, pairs: Tensor, steps: Tensor) -> bool:
    """Whether the outcomes of one state and action differ between steps by more than shuffling them would give."""
    pairs = pairs.unique(return_inverse=True)[1]
    cells, places = (pairs * _MOST_BINS + _bins(steps)[0]).unique(return_inverse=True)

    def sums(groups: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(int(groups.max()) + 1).index_put_((groups,), values, accumulate=True)

    ones = torch.ones_like(outcomes)
    counts = sums(pairs, ones)
    errors = outcomes - (sums(pairs, outcomes) / counts)[pairs]
    squares, freedom = sums(pairs, errors.square()), sums(cells // _MOST_BINS, torch.ones_like(cells).double()) - 1
    variances = squares / (counts - 1).clamp(min=1)
    excess = (sums(places, errors).square() / sums(places, ones)).sum() - variances @ freedom
    chance = (2 * variances.square() @ freedom).sqrt()
    least = (_LEAST_SHARE * squares.sum()).maximum(_LEAST_DEVIATIONS * chance) + 1e-18 * outcomes.square().sum()
    return bool(excess > least)


def _bins(steps: Tensor) -> tuple[Tensor, Tensor]:
    """The bin of each of `steps`, and of every step up to their last."""
    count = int(steps.max()) + 1
    of_step = torch.arange(count, device=steps.device) * min(count, _MOST_BINS) // count
    return of_step[steps], of_step
