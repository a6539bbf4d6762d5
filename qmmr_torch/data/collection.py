"""Log episodes of a policy in a Gymnasium environment."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from qmmr_torch.data.arrays import as_tensor
from qmmr_torch.data.episodes import Episodes, assemble
from qmmr_torch.data.layouts import as_action_space
from qmmr_torch.data.simulators import Copies, Vector, simulator_for
from qmmr_torch.data.spaces import Space, leaves, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.policies.protocol import NoDensity, Policy, as_policy, seeded

MAX_OPEN_ENDED_STEPS = 10_000

Record = dict[str, Any]  # arrays with one row for each of some episodes, which "episode" numbers


def collect(env: Any, behavior: Any, *, episodes: int = 1000, horizon: int | None = None, seed: int = 0) -> Episodes:
    """Run `behavior` in a Gymnasium id, Env or VectorEnv, and log its episodes with their log-probabilities.

    Episodes start together in waves and all run to their end, so short ones are not favored, and the policy gets
    batches that share one `step`. An episode is cut after `horizon` steps, which for an id replaces the registered
    time limit. Continuous actions are logged as sampled, and clipped to their bounds for the environment. A policy's
    memory starts anew with each episode, and is not logged.
    """
    episodes, seed = _whole("episodes", episodes, 1), _whole("seed", seed, 0)
    horizon = None if horizon is None else _whole("horizon", horizon, 1)
    # Hashed, because slot i of a wave gets seed + i, and because other code will be given the same small seed.
    env_seed, policy_seed = (int(word) >> 1 for word in np.random.SeedSequence(seed).generate_state(2))
    steps: list[Record] = []
    endings: list[Record] = []
    with seeded(policy_seed), simulator_for(env, episodes, horizon) as simulator:
        space = as_action_space(simulator.action_space)
        policy = as_policy(behavior, simulator.layout, space)
        for first in range(0, episodes, simulator.width):
            count = min(simulator.width, episodes - first)
            start = simulator.reset(count, None if first else env_seed)
            for step, ending in _wave(simulator, policy, space, start, first, horizon):
                steps.append(step)
                if ending is not None:
                    endings.append(ending)

    ends = _scatter(endings, [ending["episode"] for ending in endings], episodes)
    lengths, terminated = ends["length"], ends["terminated"]
    offsets = lengths.cumsum() - lengths
    rows = [offsets[step.pop("episode")] + step.pop("step") for step in steps]
    if not all("log_prob" in step for step in steps):
        steps = [{name: value for name, value in step.items() if name != "log_prob"} for step in steps]
    flat = _scatter(steps, rows, int(lengths.sum()))
    if horizon is not None and (early := ~terminated & (lengths < horizon)).any():
        warnings.warn(
            f"The environment cut {early.sum()} of {episodes} episodes before the horizon of {horizon}, some after "
            f"{lengths[early].min()} steps. Raise its time limit: gymnasium.make(..., max_episode_steps={horizon}).",
            stacklevel=2,
        )
    logs = assemble(
        flat["observations"],
        flat["actions"],
        flat["rewards"],
        lengths,
        terminated,
        final_observations=ends["observations"],
        observation_space=simulator.layout,
        action_space=space,
    )
    # Added after the checks: probabilities that are all 1 are no mistake when a deterministic policy gave them.
    return replace(logs, behavior_log_prob=as_tensor(flat["log_prob"])) if "log_prob" in flat else logs


def _wave(
    simulator: Copies | Vector, policy: Policy, space: Space, observations: Any, first: int, horizon: int | None
) -> Iterator[tuple[Record, Record | None]]:
    """Yield each step of the episodes that start at `observations`, and the endings that it brought."""
    running = np.arange(len(leaves(observations)[0]))
    memory = policy.memory
    remembered = {} if memory is None else memory.initial(len(running))
    for step in itertools.count():
        # The policy gets a copy, so that it cannot change the logs.
        inputs = map_leaves(lambda leaf, part: as_tensor(leaf.copy(), part), observations, simulator.layout)
        choice = _sample(policy(inputs if memory is None else (inputs, remembered), step), space, len(running), step)
        actions = choice["actions"]
        if memory is not None:
            remembered = memory.after(inputs, remembered, as_tensor(actions), step)
        if space.low is not None:
            actions = actions.clip(np.reshape(space.low, space.shape), np.reshape(space.high or (), space.shape))
        dtype = simulator.action_space.dtype or actions.dtype
        outcome = simulator.step(running, (actions.round() if np.dtype(dtype).kind in "iu" else actions).astype(dtype))
        record = {"episode": first + running, "step": step, "observations": observations, "rewards": outcome.rewards}
        ended = outcome.terminated | outcome.truncated | (step + 1 == horizon)
        observations, ending = outcome.observations, None
        if ended.any():
            ending = {"episode": first + running, "terminated": outcome.terminated, "observations": observations}
            ending = _take(ending | {"length": np.full(len(running), step + 1)}, ended)
            running, observations = running[~ended], _take(observations, ~ended)
            remembered = _take(remembered, ~ended)
        yield record | choice, ending
        if len(running) == 0:
            return
        if horizon is None and step + 1 == MAX_OPEN_ENDED_STEPS:
            raise InputError(f"An episode has not ended after {MAX_OPEN_ENDED_STEPS:,} steps. Give collect a horizon.")


def _sample(distribution: Any, space: Space, batch: int, step: int) -> Record:
    sample = distribution.sample()
    if sample.numel() != batch * space.size or not sample.isfinite().all():
        raise InputError(
            f"At step {step}, the policy must give {batch} finite actions of shape {space.shape}, "
            f"but gave {'NaN or infinite ones in ' * (not sample.isfinite().all())}shape {tuple(sample.shape)}."
        )
    actions = sample.numpy(force=True).reshape(batch, *space.shape).copy()
    if space.counts:
        if ((actions < 0) | (actions >= np.reshape(space.counts, space.shape))).any():
            raise InputError(f"At step {step}, the policy chose an action that the environment does not have.")
        actions = actions.astype(np.int64) + np.reshape(space.starts, space.shape)
    try:
        log_prob = distribution.log_prob(sample)
    except (NoDensity, NotImplementedError):
        return {"actions": actions}
    return {"actions": actions, "log_prob": log_prob.reshape(batch, -1).sum(1).numpy(force=True)}


def _take(tree: Any, rows: np.ndarray) -> Any:
    return map_leaves(lambda leaf: leaf[rows], tree)


def _scatter(records: list[Record], rows: list[np.ndarray], total: int) -> Record:
    """Put each record's values at its rows of new arrays."""
    whole = map_leaves(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), records[0])
    targets = leaves(whole)
    for record, where in zip(records, rows, strict=True):
        for target, leaf in zip(targets, leaves(record), strict=True):
            target[where] = leaf
    return whole


def _whole(name: str, value: Any, lowest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number of at least {lowest}, but is {value!r}.")
    return int(value)
