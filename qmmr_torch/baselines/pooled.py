"""Fitted Q-evaluation with one network for all steps."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from qmmr_torch.baselines.critic import adam
from qmmr_torch.baselines.encoding import sample_encoders
from qmmr_torch.baselines.problem import Estimate, Problem, take
from qmmr_torch.baselines.registry import baseline
from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.levels.settings import check_count, check_number
from qmmr_torch.policies.noise import Noise
from qmmr_torch.policies.protocol import seeded
from qmmr_torch.policies.sampling import choose
from qmmr_torch.policies.target import Target

WIDTH = 128
BATCH = 256
UPDATES = (1000, 8000)  # the fewest and the most; between them, one for 8 logged steps
RATE = 2e-3  # falls to 0
ROUNDS = 100  # at least; in each, the regression targets of a sample of episodes are computed anew
ROUND_STEPS = 2**14  # logged steps in that sample
_ROUND_NUMBERS = 2**23  # and their encoded entries, so that it fits in memory
_MOST_OPTIONS = 8  # actions a state, in the expectation under the target
_CLOCKS = 3


@baseline("pooled_fqe")
def pooled_fqe(problem: Problem, *, updates: int | None = None, trace_decay: float = 0.8) -> Estimate:
    """One network Q(s, a, h), regressed on the Q(λ) returns Q_h + Σ_k (γλ)^k δ_{h+k} of the logged steps.

    δ_h = r + γ·Q(s', π, h + 1) − Q(s, a, h) has mean 0 at the true Q, whatever λ, the `trace_decay`, is. So no behavior
    probabilities are needed, and values travel 1/(1 − λ) steps a round where plain FQE (λ = 0) moves them one.
    `updates` is the number of gradient steps; by default it follows the size of the logs, from 1,000 to 8,000.
    """
    check_number("trace_decay", trace_decay, 0, 1)
    updates = min(max(problem.episodes.steps // 8, UPDATES[0]), UPDATES[1]) if updates is None else updates
    check_count("updates", updates)
    with torch.inference_mode(False), torch.no_grad():
        generator = torch.Generator().manual_seed(problem.seed)
        steps = _Steps.of(problem)
        network = _Network(problem, steps, generator)
        _train(problem, steps, network, generator, updates, trace_decay)
        values = problem.first_values(network.at_first_step)
    return Estimate(problem.mean(values))


@dataclass(frozen=True)
class _Steps:
    """The logged steps within the horizon, and the target's actions in the states that they lead to.

    Attributes:
        owners, times: [steps], each one's episode and 0-based step, on the CPU.
        emphasis: [steps], what its temporal-difference error counts for; other than 1 only beside truncated episodes.
        following: [steps], its next state's row in `next_observations`, or −1 if the return ends here; on the CPU.
        options, chances: [next states, m, ...], the target's actions there and their probabilities.
    """

    owners: Tensor
    times: Tensor
    observations: Observations
    actions: Tensor
    rewards: Tensor
    emphasis: Tensor
    following: Tensor
    next_observations: Observations
    options: Tensor
    chances: Tensor

    @staticmethod
    def of(problem: Problem) -> "_Steps":
        # One mirrored pair of actions a state is enough, since the regression averages over states.
        target = Target(problem.policy, problem.episodes, seed=problem.seed, device=problem.device, samples=2)
        logged, arrivals, count = [], [], 0
        for step in problem.steps:
            level = problem.level(step)
            following = torch.full_like(level.owners, -1)
            for pairs, observations, rows in problem.next_states(level):
                reached = len(leaves(observations)[0])
                following[pairs.cpu()] = torch.arange(count, count + reached, device="cpu")
                arrivals.append((observations, *_options(target, observations, step + 1, rows)))
                count += reached
            times, emphasis = torch.full_like(level.owners, step), problem.truncation_weights(level).float()
            logged.append((level.owners, times, level.observations, level.actions, level.rewards, emphasis, following))
        if not arrivals:  # one step: nothing follows, and the states only lend their shapes
            arrivals.append((level.observations, level.actions[:, None], level.rewards[:, None].float()))
        most = max(chances.shape[1] for *_, chances in arrivals)
        return _Steps(*_joined(logged), *_joined([_padded(*each, most) for each in arrivals]))


def _padded(observations: Observations, options: Tensor, chances: Tensor, count: int) -> tuple:
    """With `count` options a state: a policy that is deterministic at some steps has fewer there."""
    places = torch.arange(count, device=options.device)
    kept = places.clamp(max=options.shape[1] - 1)
    return observations, options[:, kept], chances[:, kept] * (places == kept)


def _joined(parts: list[tuple]) -> tuple:
    return map_leaves(lambda *tensors: torch.cat(tensors), *parts)


def _options(target: Target, observations: Observations, step: int, rows: Tensor | None) -> tuple[Tensor, Tensor]:
    mix = target.mix(observations, step, rows)
    options, chances = mix.actions.expand(len(mix.probabilities), *mix.actions.shape[1:]), mix.probabilities.float()
    if chances.shape[1] <= _MOST_OPTIONS:
        return options, chances
    states = torch.arange(len(chances), device=chances.device)
    drawn = choose(chances, _MOST_OPTIONS, Noise(states, target.seed % 2**31 + (step << 31))).T
    return options[states[:, None], drawn], torch.full_like(drawn, 1 / _MOST_OPTIONS, dtype=torch.float32)


class _Network:
    """Q(s, a, h) = slope · T_h + spread · f(s, a, h), where T_h is the return of a reward of 1 from step h on.

    The two numbers are fitted to the logs' own returns, so that f is near the unit scale at any horizon.
    """

    def __init__(self, problem: Problem, steps: _Steps, generator: torch.Generator) -> None:
        self.states, self.actions = sample_encoders(problem, generator)
        self.width, device, last = self.states.width + _CLOCKS + self.actions.width, problem.device, len(problem.steps)
        times = torch.arange(last + 1, dtype=torch.float64, device=device)
        left = problem.discount ** times[:-1]
        self.left = torch.cat([left.cumsum(0).flip(0), left.new_zeros(1)])
        clocks = torch.stack([self.left / self.left[0], times / last, times.log1p() / math.log1p(last)], 1)
        self.clocks = (4 * clocks - 2).float()
        returns, left = _accumulate(steps.rewards, steps.owners, steps.times, problem.discount), self.left[steps.times]
        self.slope = returns @ left / (left @ left)
        self.spread = (returns - self.slope * left).square().mean().sqrt()
        # No policy's return lies outside these, and values that drift there would not come back.
        self.limits = steps.rewards.min().clamp(max=0) * self.left, steps.rewards.max().clamp(min=0) * self.left
        with seeded(problem.seed), torch.device("cpu"):
            head = nn.Linear(WIDTH, 1)
            hidden = [nn.Linear(self.width, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.LayerNorm(WIDTH), nn.SiLU()]
            self.layers = nn.Sequential(*hidden, head).float()
        for parameter in head.parameters():
            parameter.zero_()
        self.layers.to(device)

    def inputs(self, observations: Observations, times: Tensor, actions: Tensor) -> Tensor:
        """[states, m, width], for m `actions` a state."""
        states = torch.cat([self.states(observations).float(), self.clocks[times]], 1)
        coded = self.actions(actions.flatten(0, 1)).float().unflatten(0, actions.shape[:2])
        return torch.cat([states[:, None].expand(-1, actions.shape[1], -1), coded], 2)

    def values(self, inputs: Tensor, times: Tensor) -> Tensor:
        """[states, m]"""
        # In parts that stay in the processor's cache.
        outputs = torch.cat([self.layers(part) for part in inputs.split(1024)])[..., 0]
        return self.slope * self.left[times, None] + self.spread * outputs

    def bounded(self, values: Tensor, times: Tensor) -> Tensor:
        return values.clamp(self.limits[0][times], self.limits[1][times])

    def at_first_step(self, observations: Observations, actions: Tensor) -> Tensor:
        times = torch.zeros(len(actions), dtype=torch.int64, device="cpu")
        return self.bounded(self.values(self.inputs(observations, times, actions[:, None]), times)[:, 0], times)


def _train(
    problem: Problem, steps: _Steps, network: _Network, generator: torch.Generator, updates: int, trace_decay: float
) -> None:
    optimizer = adam(list(network.layers.parameters()))
    # Enough rounds for values to travel from the last step to the first more than twice.
    rounds = min(max(ROUNDS, round(2.5 * len(problem.steps) * (1 - trace_decay))), updates)
    episodes = len(problem.episodes)
    share = min(ROUND_STEPS, _ROUND_NUMBERS / network.width) / len(steps.owners)
    for these in torch.arange(updates, device="cpu").tensor_split(rounds):
        sampled = torch.randperm(episodes, generator=generator, device="cpu") < math.ceil(share * episodes)
        rows = sampled[steps.owners].nonzero()[:, 0]
        inputs, targets = _regression(problem, steps, network, rows, trace_decay)
        weights = problem.sample_weights[steps.owners[rows]].cpu()
        batches = torch.multinomial(weights, len(these) * BATCH, True, generator=generator).reshape(-1, BATCH)
        for update, batch in zip(these.tolist(), batches.to(problem.device), strict=True):
            optimizer.param_groups[0]["lr"] = RATE * (1 - update / updates)
            optimizer.zero_grad()
            with torch.enable_grad():
                (network.layers(inputs[batch])[:, 0] - targets[batch]).square().mean().backward()
            optimizer.step()


def _regression(
    problem: Problem, steps: _Steps, network: _Network, rows: Tensor, trace_decay: float
) -> tuple[Tensor, Tensor]:
    """The network's inputs at the `rows` of whole episodes, and their Q(λ) returns in the units of its output."""
    times, following = steps.times[rows], steps.following[rows]
    inputs = network.inputs(take(steps.observations, rows), times, steps.actions[rows, None])
    values = network.values(inputs, times)[:, 0]
    errors, goes_on = steps.rewards[rows] - values, (following >= 0).nonzero()[:, 0]
    if len(goes_on):
        states, later = following[goes_on], times[goes_on] + 1
        next_inputs = network.inputs(take(steps.next_observations, states), later, steps.options[states])
        expected = (steps.chances[states] * network.values(next_inputs, later)).sum(1)
        errors[goes_on] += problem.discount * network.bounded(expected, later)
    decay = problem.discount * trace_decay
    returns = values + _accumulate(errors, steps.owners[rows], times, decay, steps.emphasis[rows])
    return inputs[:, 0], ((returns - network.slope * network.left[times]) / network.spread.clamp(min=1e-300)).float()


def _accumulate(terms: Tensor, owners: Tensor, times: Tensor, decay: float, factors: Tensor | None = None) -> Tensor:
    """A_h = factor_h · (term_h + decay · A_{h+1}) along each episode, for steps in the order of their times."""
    sizes, carried = times.bincount().tolist(), terms.new_zeros(int(owners.max()) + 1)
    factors = torch.ones_like(terms) if factors is None else factors
    levels = zip(terms.split(sizes), factors.split(sizes), owners.to(terms.device).split(sizes), strict=True)
    sums = []
    for term, factor, episodes in reversed(list(levels)):
        sums.append(factor * (term + decay * carried[episodes]))
        carried[episodes] = sums[-1]
    return torch.cat(sums[::-1])
