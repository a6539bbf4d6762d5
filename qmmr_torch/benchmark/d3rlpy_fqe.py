"""d3rlpy's FQE on our episodes and policies, as the outside estimator to measure against."""

import importlib
import math
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.baselines.encoding import sample_encoders
from qmmr_torch.baselines.problem import Estimate, PairFunction, Problem, take
from qmmr_torch.baselines.registry import with_shared_arguments
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_count, check_number
from qmmr_torch.policies.protocol import seeded

UPDATES = 100
LEARNING_RATE, BATCH = 1e-4, 100  # the library's defaults


def import_d3rlpy() -> ModuleType:
    try:
        return importlib.import_module("d3rlpy")
    except ImportError as error:
        raise InputError(
            f"The estimator d3rlpy needs that library ({error}). It pins an old Gymnasium, so it is no extra: "
            "`make test` installs it without its dependencies."
        ) from error


@with_shared_arguments
def d3rlpy_fqe(
    problem: Problem,
    *,
    updates: int = UPDATES,
    learning_rate: float = LEARNING_RATE,
    batch_size: int = BATCH,
) -> Estimate:
    """One network for all steps. It starts at 0 and its target is refreshed once every `updates` gradient steps, so
    that `horizon` rounds give the return over `horizon` steps.

    Inputs are standardized, rewards scaled, and next actions drawn from the target. Discrete actions enter as
    indicators, because `DiscreteFQE` has a Huber loss, whose minimum is not the mean. Batches come straight from
    arrays, which spares d3rlpy its own slower sampler.
    """
    q, first = fit_q(problem, updates, learning_rate, batch_size), problem.level(0)
    return Estimate(problem.expect(q, first.observations, 0, first.rows).mean().item())


def fit_q(
    problem: Problem, updates: int | None = None, learning_rate: float = LEARNING_RATE, batch_size: int = BATCH
) -> PairFunction:
    d3rlpy, updates = import_d3rlpy(), UPDATES if updates is None else updates
    episodes, discount, seed = problem.episodes, problem.discount, problem.seed
    check_count("updates", updates)
    check_count("batch_size", batch_size)
    check_number("learning_rate", learning_rate, 0, math.inf, open_low=True)
    target = problem.target
    if target.step_dependent or target.per_row:
        raise InputError("d3rlpy's FQE needs a target that is a function of the observation alone.")
    if episodes.weights is not None:
        raise InputError("d3rlpy's FQE takes no sample weights, and these logs have some. Use pooled_fqe.")
    generator = torch.Generator().manual_seed(seed)
    encode_states, encode_actions = sample_encoders(problem, generator)
    states, rows, following, terminal = _transitions(episodes)
    mix = target.mix(states, 0)
    options, chances = mix.actions.cpu().expand(len(mix.probabilities), *mix.actions.shape[1:]), mix.probabilities.cpu()

    def inputs(observations: Observations) -> Any:
        return encode_states(map_leaves(lambda leaf: leaf.to(problem.device), observations)).float().cpu().numpy()

    def coded(actions: Tensor) -> Tensor:
        return encode_actions(actions.to(problem.device)).float()

    # Values of about 10: large beside the noise of Adam's steps, and still quick to reach.
    scale = episodes.returns(problem.horizon, discount).square().mean().sqrt().item() / 10 or 1.0
    observations, actions = inputs(states), coded(episodes.actions).cpu().numpy()
    rewards = (episodes.rewards / scale).float().numpy()[:, None]
    config = d3rlpy.ope.FQEConfig(
        learning_rate=learning_rate, batch_size=batch_size, gamma=discount, target_update_interval=updates
    )
    actor = _Actor()
    with seeded(seed), torch.enable_grad():
        learner = d3rlpy.ope.FQE(actor, config, str(problem.device))
        learner.create_impl(observations.shape[1:], encode_actions.width)
        _start_at_zero(learner)
        for _ in range(problem.horizon * updates):
            picked = torch.randint(len(rows), (batch_size,), generator=generator, device="cpu")
            now, then = rows[picked].numpy(), following[picked]
            drawn = options[then, torch.multinomial(chances[then], 1, generator=generator)[:, 0]]
            actor.actions = coded(drawn)
            ends = terminal[picked, None].float().numpy()
            batch = d3rlpy.dataset.TransitionMiniBatch(
                observations=observations[now],
                actions=actions[now],
                rewards=rewards[now],
                next_observations=observations[then.numpy()],
                next_actions=actions[now],  # FQE asks the policy instead
                terminals=ends,
                intervals=0 * ends + 1,
                transitions=[],
            )
            learner.update(batch)

    def q(seen: Observations, chosen: Tensor) -> Tensor:
        values = learner.predict_value(inputs(seen), coded(chosen).cpu().numpy())
        return scale * torch.as_tensor(values, device=problem.device).double()

    return q


class _Actor:
    """Stands where d3rlpy expects one of its own algorithms, and hands it the actions drawn for the current batch."""

    actions: Tensor

    @property
    def impl(self) -> "_Actor":
        return self

    def predict_best_action(self, observations: Tensor) -> Tensor:
        return self.actions


def _start_at_zero(learner: Any) -> None:
    """Without a discount, a first guess other than 0 would stay in the estimate."""
    head = [module for module in learner.impl.modules.q_funcs.modules() if isinstance(module, torch.nn.Linear)][-1]
    for parameter in head.parameters():
        torch.nn.init.zeros_(parameter)
    learner.impl.update_target()
    learner.set_grad_step(1)  # step 0 would refresh the target once more


def _transitions(episodes: Episodes) -> tuple[Observations, Tensor, Tensor, Tensor]:
    """All known states; then for each usable row, its number, its next state's, and whether it terminated."""
    rows, lasts = torch.arange(episodes.steps, device="cpu"), episodes.offsets + episodes.lengths - 1
    following, terminal = rows + 1, torch.zeros_like(rows, dtype=torch.bool)
    terminal[lasts], following[lasts] = episodes.terminated, lasts
    cut = (~episodes.terminated).nonzero()[:, 0]
    if episodes.final_observations is None:
        usable = terminal | (following != rows)
        if not bool(usable.any()):
            raise InputError("d3rlpy's FQE needs next observations, and no logged step has one.")
        return episodes.observations, rows[usable], following[usable], terminal[usable]
    following[lasts[cut]] = episodes.steps + torch.arange(len(cut), device="cpu")
    states = map_leaves(lambda *parts: torch.cat(parts), episodes.observations, take(episodes.final_observations, cut))
    return states, rows, following, terminal
