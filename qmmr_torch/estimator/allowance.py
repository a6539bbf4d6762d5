"""What the learned critics say of the weights: the estimate's noise, and the signs of a bias that no class can see."""

import math

from torch import Tensor

from qmmr_torch.critics.critique import Critique, Opinions
from qmmr_torch.critics.protocol import Simulation
from qmmr_torch.estimator.moments import Moments
from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.tuned import learned as tuned

_ROUNDING = 1e-6  # of the range of returns


def judged_by_critics(moments: Moments, trace: Trace) -> Critique:
    run, critics, ledger = moments.run, moments.critics, moments.finish()
    errors, intended = moments.errors(), moments.corrected()
    signs, optimism, opinions = [_ROUNDING * (run.value_range[1] - run.value_range[0])], 1.0, None
    if critics.lead and (simulation := moments.simulation):
        optimism, (counts, sizes, squares) = simulation.optimism, run.total(ledger.squares)
        typical, mean = (float((each / counts).nan_to_num(0.0)) for each in (squares, sizes))
        least, most = tuned.CORRECTION_SHARES
        share = least + (most - least) * simulation.approximation
        disagreement = share * math.hypot(_excess(run, errors), _excess(run, ledger.pooled))
        unseen = _unseen(simulation, trace.discounts[: critics.depth], typical**0.5, mean) * optimism
        signs += [disagreement, simulation.deviation, unseen]
        start, correction = (_mean(run, each) for each in (ledger.starts, ledger.weighted))
        values = start + float(simulation.gaps.sum()), start + correction + float(ledger.totals[1])
        corrections = ledger.corrections.cpu()
        opinions = Opinions(
            critics.lead.model.name, *values, disagreement, corrections, simulation.outside, critics.drift
        )
    elif critics.rewards:
        factor, most = tuned.FIT_SHARE
        signs.append(min(factor * critics.rewards.complexity**0.5, most) * Noise.over(run, errors).standard_error)
    terms, zeros = ledger.starts + errors * optimism, run.zeros(run.horizon)
    starts = ledger.starts + run.start_weights()[:, 0] * ledger.totals[0]
    bias, deviation = (trace.estimate - intended)[None], run.zeros(1) + math.hypot(*signs)
    return Critique(
        terms[:, None], bias, deviation, zeros[:, None], zeros, starts, ledger.fitted, ledger.residuals, True, opinions
    )


def _unseen(simulation: Simulation, discounts: Tensor, typical: float, mean: float) -> float:
    """For errors that the weights share with the model, so that no disagreement shows them."""
    steps = float(simulation.survival @ discounts)
    # As many of the logged pairs count as outside. Their few residuals say little, and so those steps count half.
    usual = (1 - tuned.OUTSIDE_QUANTILE) * steps
    outside = max(usual, float(simulation.outside.unfamiliar @ discounts)) - usual * (1 - simulation.approximation / 2)
    return max(tuned.OUTSIDE_SHARE * outside * typical, simulation.leaning * steps * mean)


def _mean(run: Levels, terms: Tensor) -> float:
    return float(run.total(terms.sum())) / run.count


def _excess(run: Levels, terms: Tensor) -> float:
    """The size of the mean of `terms` [episodes], beyond what its noise explains."""
    mean, noise = _mean(run, terms), Noise.over(run, terms).standard_error
    excess = (mean - noise) * (mean + noise)
    return math.sqrt(excess) if 0 < excess < math.inf else 0.0
