"""A level's states and actions on a common scale, by statistics of that level and the one before it alone."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from qmmr_torch import tuned
from qmmr_torch.data.spaces import Observations
from qmmr_torch.encoding.columns import action_columns, frozen_body, state_columns
from qmmr_torch.encoding.items import item_codes, look_up
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Inputs:
    """Float32 columns. For continuous actions the states end with the target's mean action, and an action's code
    ends with its distance from that mean: the value of a state depends on what the policy does there.

    Attributes:
        states: [m, D].
        variables: [D] on the CPU, the variable of each column.
        policy_columns: how many of the last columns are the target's mean action.
        taken: [k, E], the logged actions' codes.
        offered: the codes of the target's mix: [1, actions, E] if enumerated, else [m, samples, E].
        probabilities: [m, actions or samples], those of the mix.
        exact: whether the actions are enumerated.
        shift: [E, D], how an action moved the state at the step before.
        described: whether discrete actions are coded by their features, and not one-hot.
    """

    states: Tensor
    variables: Tensor
    variable_count: int
    policy_columns: int
    taken: Tensor
    offered: Tensor
    probabilities: Tensor
    exact: bool
    shift: Tensor
    described: bool = False

    @cached_property
    def pairs(self) -> Tensor:
        """[k, D + E + 1]: each logged pair's state and action, and a 1."""
        return nn.functional.pad(torch.cat([self.states[: len(self.taken)], self.taken], 1), (0, 1), value=1.0)

    @property
    def plain_width(self) -> int:
        """The number of an action's columns that do not depend on the policy."""
        return self.taken.shape[1] - self.policy_columns

    @staticmethod
    def of(level: Level, body: nn.Module | None, action_features: Tensor | None = None) -> "Inputs":
        key = ("inputs", id(body), id(action_features))
        if key not in level.cache:
            level.cache[key] = _inputs(level, body, action_features)
        return level.cache[key]


def _inputs(level: Level, body: nn.Module | None, action_features: Tensor | None) -> Inputs:
    run, logged = level.run, len(level.actions)
    space = run.action_space
    states, variables, encode_states = _states(level, body)
    described, encode = action_features is not None, partial(action_columns, space=space, wide=run.wide)
    if action_features is not None:
        encode = partial(look_up, item_codes(run, action_features), space=space)
    taken, offered = encode(level.actions), encode(level.mix.actions)
    probabilities, exact = level.mix.probabilities.float(), level.mix.exact
    if space.choices is not None:
        shift = _shift(level, states, encode_states, encode, one_hot=not described)
        return Inputs(
            states,
            torch.tensor(variables, device="cpu"),
            len(set(variables)),
            0,
            taken,
            offered,
            probabilities,
            exact,
            shift,
            described,
        )

    mean = (offered * level.mix.probabilities[..., None]).sum(1)
    if not run.target.of_state_alone:
        # A row's own action may reveal the logged one, and would then tell every logged pair from the target's.
        mean = _explained(level, states, mean)
    # Scales come from the logged and the target's actions together, so that neither can be scaled out of sight.
    plain = _standardizer(level, torch.cat([taken, offered[:logged, 0]]))
    apart = (plain(taken) - plain(mean[:logged])).to(run.wide)
    distance = _standardizer(level, torch.cat([apart, torch.zeros_like(apart)]), least=1e-3)
    shift = _shift(level, states, encode_states, lambda actions: plain(encode(actions)))
    variables += range(len(set(variables)), len(set(variables)) + space.size)
    return Inputs(
        states=torch.cat([states, plain(mean)], 1),
        variables=torch.tensor(variables, device="cpu"),
        variable_count=len(set(variables)),
        policy_columns=space.size,
        taken=torch.cat([plain(taken), distance(apart)], 1),
        offered=torch.cat([plain(offered), distance(plain(offered) - plain(mean)[:, None])], 2),
        probabilities=probabilities,
        exact=exact,
        shift=nn.functional.pad(shift, (0, space.size, 0, space.size)),
    )


def _explained(level: Level, states: Tensor, values: Tensor) -> Tensor:
    """The ridge regression of `values` on the states, at those states."""
    design = nn.functional.pad(states.to(level.run.wide), (0, 1), value=1.0)
    products, moments = level.total(design.T @ design), level.total(design.T @ values.to(design))
    products.diagonal()[:-1].add_(states.shape[1])
    return (design @ torch.linalg.solve_ex(products, moments).result).to(values)


def _states(level: Level, module: nn.Module | None) -> tuple[Tensor, list[int], Callable[[Observations], Tensor]]:
    """The level's state columns, their variables, and the same encoding for other observations."""
    body = None if module is None else frozen_body(module, level.run)
    columns = state_columns(level.observations, level.run, body)
    standardize, variables = _standardizer(level, columns.real), columns.real_variables + columns.coded_variables
    widths = Counter(columns.real_variables)
    narrowing = [widths[each] ** -0.5 for each in columns.real_variables]
    projection = None
    if len(variables) > tuned.MOST_INPUT_COLUMNS:
        shape, generator = (len(variables), tuned.MOST_INPUT_COLUMNS), level.streams.generator("projection")
        projection = torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32).to(level.device)
        projection, variables = (
            projection / (len(set(variables)) * tuned.MOST_INPUT_COLUMNS) ** 0.5,
            [0] * tuned.MOST_INPUT_COLUMNS,
        )

    def join(real: Tensor, coded: Tensor) -> Tensor:
        states = standardize(real)
        states = states if len(widths) == len(narrowing) else states * states.new_tensor(narrowing)
        states = torch.cat([states, coded], 1) if coded.shape[1] else states
        return states if projection is None else states @ projection

    def encode(observations: Observations) -> Tensor:
        other = state_columns(observations, level.run, body)
        return join(other.real, other.coded)

    return join(columns.real, columns.coded), variables, encode


def _standardizer(level: Level, values: Tensor, least: float = 0.0) -> Callable[[Tensor], Tensor]:
    count = level.group.count(len(values))
    mean = level.total(values.sum(0)) / count
    deviation = (level.total((values - mean).square().sum(0)) / count).sqrt()
    # What is left of a constant column is rounding.
    scale = torch.where(deviation > 1000 * torch.finfo(values.dtype).eps * mean.abs(), 1 / (deviation + least), 0.0)
    return lambda others: ((others - mean) * scale).clamp(-tuned.LARGEST_INPUT, tuned.LARGEST_INPUT).float()


def _shift(
    level: Level,
    states: Tensor,
    encode_states: Callable[[Observations], Tensor],
    encode_actions: Callable[[Tensor], Tensor],
    one_hot: bool = False,
) -> Tensor:
    """Regress each state on the pair before it, and keep the action's coefficients as far as they stand out."""
    run, chosen = level.run, level.sample(tuned.MOST_TRANSITIONS)
    chosen = chosen[level.steps[chosen] > 0]
    rows = level.rows[chosen] - 1
    actions = encode_actions(run.episodes.actions[rows].to(run.device, level.actions.dtype))
    before = encode_states(run.episodes.observations_at(rows, run.device))
    columns = torch.cat([actions, before, states[chosen]], 1).to(run.wide)
    count, width = level.group.count(len(rows)), actions.shape[1]
    known = width + before.shape[1]
    if count <= known + 1:
        return states.new_zeros(width, states.shape[1])
    columns = columns - level.total(columns.sum(0)) / count
    products = level.total(columns.T @ columns)
    products.diagonal()[:known].add_(0.01)
    inverse = torch.linalg.inv_ex(products[:known, :known]).inverse
    slopes = inverse @ products[:known, known:]
    noise = (products.diagonal()[known:] - (slopes * products[:known, known:]).sum(0)).clamp(min=0) / (count - known)
    # One-hot codes sum to 1, and that direction's variance says nothing of the differences between actions.
    variance = inverse[:width, :width]
    if one_hot:
        variance = variance - variance.mean(0) - variance.mean(1, keepdim=True) + variance.mean()
    uncertainty = variance.diagonal()[:, None] * noise / (slopes[:width].square() + 1e-30)
    return (slopes[:width] * (1 - 2 * uncertainty).clamp(min=0)).float()
