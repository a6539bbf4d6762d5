import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from torch import nn
from torch.export import Dim

from qmmr_torch.errors import InputError
from qmmr_torch.policies import Exported
from qmmr_torch.policies.target import Target

EXAMPLE, BATCH = torch.zeros(2, 3), {0: Dim("batch")}


class Cooling(nn.Module):
    def forward(self, observations, step):
        return observations * (step + 1)


@pytest.fixture
def exported(logs, tmp_path):
    def build(module, arguments, keywords=None, **options):
        torch.export.save(torch.export.export(module, arguments, keywords, **options), tmp_path / "policy.pt2")
        return Target(Exported(tmp_path / "policy.pt2", "logits"), logs(Discrete(3)))

    return build


def states(rows):
    return torch.from_numpy(np.random.default_rng(0).normal(size=(rows, 3)))


@pytest.mark.parametrize(
    ("arguments", "keywords", "shapes"),
    [
        ((EXAMPLE, torch.tensor(1)), None, (BATCH, None)),
        ((EXAMPLE, 3), None, (BATCH, Dim.DYNAMIC)),
        ((EXAMPLE, torch.ones(2, 1)), None, (BATCH, BATCH)),
        ((EXAMPLE,), {"step": torch.tensor(1)}, {"observations": BATCH, "step": None}),
    ],
)
def test_the_step_arrives_however_it_was_exported(exported, arguments, keywords, shapes):
    target = exported(Cooling(), arguments, keywords, dynamic_shapes=shapes)
    for step in (0, 1, 4):
        torch.testing.assert_close(
            target.mix(states(5), step).probabilities, (states(5).float() * (step + 1)).softmax(1)
        )


def test_a_step_that_was_traced_as_a_constant_serves_that_step_alone(exported):
    target = exported(Cooling(), (EXAMPLE, 0), dynamic_shapes=(BATCH, None))
    torch.testing.assert_close(target.mix(states(5), 0).probabilities, states(5).float().softmax(1))
    with pytest.raises(InputError, match=r"step fixed at 0.*as a tensor"):
        target.mix(states(5), 1)


@pytest.mark.parametrize("batch", [Dim.AUTO, Dim("batch", min=3, max=8)])
def test_any_batch_fits_a_program_s_bounds(exported, batch):
    network = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout(0.5)).eval()
    target = exported(network, (torch.zeros(4, 3),), dynamic_shapes=({0: batch},))
    for rows in (1, 8, 17):
        torch.testing.assert_close(target.mix(states(rows), 0).probabilities, network(states(rows).float()).softmax(1))


@pytest.mark.parametrize(("layer", "name"), [(nn.BatchNorm1d(3), "batch_norm"), (nn.Dropout(0.1), "dropout")])
def test_a_program_in_training_mode_is_refused(exported, layer, name):
    with pytest.raises(InputError, match=f"training mode: its {name}"):
        exported(layer, (EXAMPLE,), dynamic_shapes=(BATCH,))


def test_training_mode_that_changes_nothing_is_accepted(exported):
    target = exported(nn.Dropout(0.0), (EXAMPLE,), dynamic_shapes=(BATCH,))
    torch.testing.assert_close(target.mix(states(5), 0).probabilities, states(5).float().softmax(1))


def test_a_fixed_batch_is_refused(exported):
    with pytest.raises(InputError, match="dynamic_shapes"):
        exported(nn.Linear(3, 3), (EXAMPLE,))
