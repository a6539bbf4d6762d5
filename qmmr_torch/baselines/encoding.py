"""Observations and actions as rows of numbers, and the default features of the linear baselines."""

import math

import torch
from torch import Tensor

from qmmr_torch.baselines.problem import Level, PairFunction, Problem
from qmmr_torch.data.spaces import Layout, Observations, leaves
from qmmr_torch.encoding.encoder import flatten
from qmmr_torch.errors import InputError
from qmmr_torch.levels.devices import on_host_if_needed
from qmmr_torch.policies.outputs import as_tensor

MOST_INPUTS = 2**15
MOST_PRODUCTS = 1024
_MOST_SAMPLED_NUMBERS = 2**22
_UNPENALIZED = 100.0  # the constant feature's size: a ridge then hardly shrinks the mean


class Encoder:
    """Standardizes real entries, and gives an indicator to each category that occurs in `sample`.

    A missing entry counts as the mean, and has an indicator of its own if it is ever missing in `sample`.
    """

    def __init__(self, layout: Layout, sample: Observations) -> None:
        counts = [count for space in leaves(layout) for count in space.counts or (0,) * space.size]
        entries = flatten(sample)
        self._is_real = torch.tensor(counts, device=entries.device) == 0
        reals = entries[:, self._is_real]
        self._center, self._has_gaps = reals.nanmean(0), reals.isnan().any(0)
        spread = (reals - self._center).square().nanmean(0).sqrt()
        self._scale = torch.where(spread > 1e-12 * self._center.abs(), spread, math.inf)
        self._codes = {column: entries[:, column].unique() for column, count in enumerate(counts) if count}
        self.entries, self.reals = len(counts), reals.shape[1]
        self.width = self.reals + int(self._has_gaps.sum()) + sum(len(codes) for codes in self._codes.values())
        if self.width > MOST_INPUTS:
            raise InputError(
                f"The logs have {self.width:,} real entries and categories a step, and this baseline takes at most "
                f"{MOST_INPUTS:,}. Give linear_fqe your own features."
            )

    def __call__(self, items: Observations) -> Tensor:
        """[batch, width] float64, the real entries first."""
        entries = flatten(items)
        indicators = [(entries[:, column, None] == codes).double() for column, codes in self._codes.items()]
        reals = entries[:, self._is_real]
        standardized = ((reals - self._center) / self._scale).nan_to_num(0.0)
        return torch.cat([standardized, reals[:, self._has_gaps].isnan().double(), *indicators], 1)


def sample_encoders(problem: Problem, generator: torch.Generator) -> tuple[Encoder, Encoder]:
    """Encoders of observations and of actions for all steps at once, from a sample of rows that fits in memory."""
    episodes = problem.episodes
    most = max(256, _MOST_SAMPLED_NUMBERS // sum(space.size for space in leaves(episodes.observation_space)))
    rows = torch.randperm(episodes.steps, generator=generator, device="cpu")[:most]
    states = Encoder(episodes.observation_space, episodes.observations_at(rows, problem.device))
    return states, Encoder(problem.target.action_space, episodes.actions[rows].to(problem.device))


def default_features(problem: Problem, level: Level, cosines: int) -> PairFunction:
    """A constant, the encoded pair, its products of two where they are few, and random cosines if any entry is real.

    They depend on this level's pairs alone, and so on nothing that happened later.
    """
    states = Encoder(problem.episodes.observation_space, level.observations)
    actions = Encoder(problem.target.action_space, level.actions)
    if states.width + actions.width > 4 * MOST_PRODUCTS:
        raise InputError(f"Step {level.step} has {states.width + actions.width:,} inputs: give your own features.")
    generator = torch.Generator().manual_seed((problem.seed * 1_000_003 + level.step) % 2**63)
    cosines = cosines if states.reals + actions.reals else 0
    frequencies = torch.randn(states.width + actions.width, cosines, generator=generator, device="cpu").double()
    bandwidths = torch.linspace(0.5, 3, cosines, dtype=torch.float64, device="cpu")
    frequencies = (frequencies * bandwidths / math.sqrt(len(frequencies))).to(problem.device)
    phases = 2 * math.pi * torch.rand(cosines, generator=generator, device="cpu").to(frequencies)

    def features(observations: Observations, logged_actions: Tensor) -> Tensor:
        state, action = states(observations), actions(logged_actions)
        pair = torch.cat([state, action], 1)
        parts = [pair.new_full((len(pair), 1), _UNPENALIZED), pair]
        if states.width * actions.width <= MOST_PRODUCTS:
            parts.append((state[:, :, None] * action[:, None]).flatten(1) / 2)
        for reals in (state[:, : states.reals], action[:, : actions.reals]):
            if reals.shape[1] ** 2 <= MOST_PRODUCTS // 4:
                first, second = torch.triu_indices(reals.shape[1], reals.shape[1], device=reals.device)
                parts.append(reals[:, first] * reals[:, second] / 4)
        return torch.cat([*parts, (pair @ frequencies + phases).cos() * math.sqrt(8 / max(cosines, 1))], 1)

    return features


def checked(features: PairFunction, step: int) -> PairFunction:
    """The user's features, in float64, refused unless they are a finite [batch, d] array."""
    if not callable(features):
        raise InputError(f"features must be a function of observations and actions, not a {type(features).__name__}.")

    placed = on_host_if_needed(features)

    @torch.no_grad()
    def function(observations: Observations, actions: Tensor) -> Tensor:
        values = as_tensor(placed(observations, actions), "features").to(actions.device, torch.float64)
        if values.ndim != 2 or len(values) != len(actions) or not values.shape[1]:
            raise InputError(f"features must return [{len(actions)}, d] at step {step}, not {list(values.shape)}.")
        if not bool(values.isfinite().all()):
            raise InputError(f"features returned NaN or infinite values at step {step}.")
        return values

    return function
