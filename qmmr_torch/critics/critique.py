"""What a critic says of one policy's weights."""

from dataclasses import dataclass

from torch import Tensor

from qmmr_torch.critics.protocol import Outside


@dataclass(frozen=True)
class Opinions:
    """One policy's value by other means than its weights, where a model of the dynamics served.

    Attributes:
        model: the kind of model.
        model_value: its value, with no correction by real steps.
        plain_value: about what the weights would give if matched to the paper's moments, with no imagined ones.
        disagreement: the standard deviation that the distances between these add to the interval.
        corrections: [horizon], each level's part in the weights' correction of the model.
        drift: [logged steps], where the dynamics seem to depend on time though the model may not see it.
    """

    model: str
    model_value: float
    plain_value: float
    disagreement: float
    corrections: Tensor
    outside: Outside
    drift: Tensor | None = None


@dataclass(frozen=True)
class Critique:
    """Tables are [logged steps, episodes], laid out as the weights are. The first four have a last axis of rewards.

    Attributes:
        terms: [episodes], each episode's part in the estimate: up to a constant, the estimate's noise is their mean's.
        bias: the estimate less the critic's correction of it.
        bias_deviation: a standard deviation for the bias that the critic cannot see.
        overshoot: [horizon], the part of `bias` that shows only once the critic is cut to the possible returns.
        unmatched: [horizon], the share of the target's moments that the weights left unmatched, times its mass.
        starts: [episodes], the critic's value at the first state, times the start weight.
        fitted, residuals: tables of Q and of r + γV(s′) − Q. The latter is 0 at levels that match the mass alone.
        learned: whether the critic was learned before the weights, and joined their class.
    """

    terms: Tensor
    bias: Tensor
    bias_deviation: Tensor
    overshoot: Tensor
    unmatched: Tensor
    starts: Tensor
    fitted: Tensor
    residuals: Tensor
    learned: bool = False
    opinions: Opinions | None = None
