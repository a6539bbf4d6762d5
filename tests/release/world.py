"""The policies and functions that the stored runs and the pinned commands name."""

import torch
from torch.distributions import Bernoulli, Normal

CHECKPOINTED_LEVELS = 2  # of the horizon's 4


def balance(observations):
    return Bernoulli(logits=10 * observations[:, 2] + observations[:, 3])


def lift(observations):
    return Normal(-observations[:, 1:2], 0.7)


def features(observations, actions):
    return torch.stack([torch.ones(len(actions)), observations.flatten().float(), actions.flatten().float()], 1)


def reward(observations, actions):
    return features(observations, actions) @ torch.tensor([1.0, 3.0, 1.0])


def constant(observations, actions):
    return torch.ones(len(actions))


TARGETS = {"discrete": balance, "continuous": lift}
