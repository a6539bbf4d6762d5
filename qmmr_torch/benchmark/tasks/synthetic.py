"""Tasks of our own, each of a kind that the classic ones leave out."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Normal, Poisson

from qmmr_torch.benchmark.tasks.task import Policy, Task, epsilon_greedy, uniform
from qmmr_torch.data.spaces import Space


def _never(rewards: Tensor) -> Tensor:
    return torch.zeros_like(rewards, dtype=torch.bool)


class Drone:
    """Three positions, three speeds and three continuous thrusts, with wind and a noisy quadratic cost."""

    action_space = Space((3,))

    def reset(self, count: int) -> Tensor:
        return uniform(count, [-2.0] * 3 + [-0.5] * 3, [2.0] * 3 + [0.5] * 3)

    def observe(self, states: Tensor) -> Tensor:
        return states.float()

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        place, speed = states.split(3, 1)
        cost = place.square().sum(1) + 0.1 * actions.square().sum(1) + torch.randn_like(place[:, 0])
        speed = 0.95 * speed + 0.2 * (actions + 0.3 * actions.roll(1, 1)) + 0.05 * torch.randn_like(speed)
        return torch.cat([place + 0.2 * speed, speed], 1), -cost, _never(cost)


class Clicks:
    """A one-step recommender: 8 user features, 10 items, and a click about once in 20 showings."""

    action_space = Space((), counts=(10,), starts=(0,))

    @staticmethod
    def appeal(users: Tensor) -> Tensor:
        items = torch.arange(10.0)
        return users[:, :3].float() @ torch.stack([items.sin(), (2 * items).cos(), (3 * items).sin()]) / 2 + items / 10

    def reset(self, count: int) -> Tensor:
        return torch.randn(count, 8)

    def observe(self, states: Tensor) -> Tensor:
        return states

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        clicks = (self.appeal(states).gather(1, actions[:, None])[:, 0] - 3.5).sigmoid().bernoulli()
        return states, clicks, ~_never(clicks)


class Inventory:
    """Order 0 to 7 units a day against seasonal Poisson demand; profits are in the thousands."""

    action_space = Space((), counts=(8,), starts=(0,))

    def reset(self, count: int) -> Tensor:
        return uniform(count, [0, 0, 0], [10, 1, 7]).floor()

    def observe(self, states: Tensor) -> Tensor:
        return states.float()

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        stock, ordered, weekday = states.T
        sold = Poisson(2.5 + 2.0 * (weekday >= 5)).sample().minimum(stock)
        profit = 900 * sold - 400 * actions - 40 * stock - 200 * (actions > 0)
        following = [(stock - sold + ordered).clamp(max=25), actions.double(), (weekday + 1) % 7]
        return torch.stack(following, 1), profit, _never(profit)


class Docking:
    """Steer a point to a small harbor with two bounded thrusts, past a whirlpool that ends the episode."""

    action_space = Space((2,), low=(-1.0, -1.0), high=(1.0, 1.0))

    def reset(self, count: int) -> Tensor:
        return uniform(count, [1, -1.5], [2, 1.5])

    def observe(self, states: Tensor) -> Tensor:
        return states.float()

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        states = states + 0.15 * actions.clamp(-1, 1) + 0.05 * torch.randn_like(states)
        docked, sunk = states.norm(dim=1) < 0.2, (states - torch.tensor([0.7, 0.3])).norm(dim=1) < 0.15
        return states, 10.0 * docked - 5.0 * sunk - 0.1, docked | sunk


def drone() -> Task:
    def hover(gain: float, noise: float) -> Policy:
        return lambda seen: Normal(-gain * (seen[:, :3] + 1.5 * seen[:, 3:]), noise, validate_args=False)

    return Task(Drone(), hover(0.6, 0.7), hover(0.9, 0.2), horizon=20)


def clicks() -> Task:
    def recommend(greed: float) -> Policy:
        return lambda users: Categorical(logits=greed * Clicks.appeal(users), validate_args=False)

    return Task(Clicks(), recommend(-0.5), recommend(2.0), horizon=1, episodes=5000)


def inventory() -> Task:
    def restock(level: int, epsilon: float) -> Policy:
        return lambda seen: epsilon_greedy((level - seen[:, 0] - seen[:, 1]).clamp(0, 7).long(), 8, epsilon)

    return Task(Inventory(), restock(8, 0.5), restock(11, 0.05), horizon=30)


def docking() -> Task:
    def steer(thrust: float, noise: float) -> Policy:
        return lambda seen: Normal(-thrust * seen / seen.norm(dim=1, keepdim=True), noise, validate_args=False)

    return Task(Docking(), steer(0.5, 0.8), steer(0.8, 0.3), horizon=25)
