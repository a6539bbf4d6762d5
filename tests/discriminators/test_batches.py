"""Levels that are computed together get the features and the regressions that each would get alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import qmmr_torch as qmmr
from qmmr_torch.discriminators.batches import compute_together
from qmmr_torch.discriminators.ridge import ridge
from qmmr_torch.estimator.request import Request
from tests.evaluation.worlds import SMALL, flat, leaning


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["discrete", "real", "listed"])
def test_a_batch_of_uneven_levels_changes_only_the_rounding(kind, weighted):
    random, shape = np.random.default_rng(0), (80, 4)
    states = random.integers(3, size=(80, 5)) if kind == "listed" else random.normal(size=(80, 5, 2))
    actions = random.normal(size=(*shape, 1)) if kind == "real" else random.integers(2, size=shape)
    lengths, ended = random.integers(1, 5, 80), random.random(80) < 0.5
    logs = flat(states[:, :-1], actions, random.normal(size=shape), lengths, ended, states[:, 1:])
    logs = replace(logs, weights=torch.from_numpy(random.uniform(0.5, 2, 80))) if weighted else logs
    policies = [lambda seen: Normal(seen[:, :1], 0.5)] if kind == "real" else [leaning(0.7), leaning(0.2)]
    request = Request(None, 1.0, 0.95, None, SMALL, qmmr.ProjectedGradient(), False, 0, "cpu", None, None, False, ())
    run = request.levels(logs, policies)
    alone, together = ([SMALL.at(level).features for level in run] for _ in range(2))
    compute_together(together, 0.01)
    assert all((0.01, True) in each.memo for each in together)
    for level, *both in zip(run, alone, together, strict=True):
        targets = level.rewards[:, None].expand(-1, len(policies))
        fits = [(each, *ridge(each, 0.01).regress(targets)) for each in both]
        one, other = (
            torch.cat([each.at_logged(slopes), each.at_target(slopes)]) + constant for each, slopes, constant in fits
        )
        torch.testing.assert_close(one, other, atol=1e-3, rtol=0)
