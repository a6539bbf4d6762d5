"""Gymnasium's classic control problems, batched: a hundred datasets take seconds. Tests hold them to the originals."""

import math

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal

from qmmr_torch.benchmark.tasks.task import Policy, Task, epsilon_greedy, uniform
from qmmr_torch.data.spaces import Space


def _wrap(angle: Tensor) -> Tensor:
    return (angle + math.pi) % (2 * math.pi) - math.pi


class CartPole:
    """CartPole-v1."""

    action_space = Space((), counts=(2,), starts=(0,))

    def reset(self, count: int) -> Tensor:
        return uniform(count, [-0.05] * 4, [0.05] * 4)

    def observe(self, states: Tensor) -> Tensor:
        return states.float()

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _, speed, angle, spin = states.T
        sin, cos = angle.sin(), angle.cos()
        push = (20.0 * actions - 10 + 0.05 * spin**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (2 / 3 - cos**2 / 22)
        states = states + 0.02 * torch.stack([speed, push - turn * cos / 22, spin, turn], 1)
        fell = (states[:, 0].abs() > 2.4) | (states[:, 2].abs() > math.radians(12))
        return states, torch.ones_like(speed), fell


class WideCartPole(CartPole):
    """CartPole seen through 32 badly scaled sensors, of which 28 read noise."""

    scales = 10 ** torch.linspace(-3, 4, 32, dtype=torch.float64, device="cpu")[[(11 * i + 5) % 32 for i in range(32)]]

    def observe(self, states: Tensor) -> Tensor:
        readings = torch.cat([states, torch.randn(len(states), 28, dtype=torch.float64)], 1)
        return ((readings + 3) * self.scales).float()


class Pendulum:
    """Pendulum-v1."""

    action_space = Space((1,), low=(-2.0,), high=(2.0,))

    def reset(self, count: int) -> Tensor:
        return uniform(count, [-math.pi, -1], [math.pi, 1])

    def observe(self, states: Tensor) -> Tensor:
        return torch.stack([states[:, 0].cos(), states[:, 0].sin(), states[:, 1]], 1).float()

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angle, spin = states.T
        torque = actions[:, 0].clamp(-2, 2)
        cost = _wrap(angle) ** 2 + 0.1 * spin**2 + 0.001 * torque**2
        spin = (spin + 0.05 * (15 * angle.sin() + 3 * torque)).clamp(-8, 8)
        return torch.stack([angle + 0.05 * spin, spin], 1), -cost, torch.zeros_like(cost, dtype=torch.bool)


class Acrobot:
    """Acrobot-v1."""

    action_space = Space((), counts=(3,), starts=(0,))

    def reset(self, count: int) -> Tensor:
        return uniform(count, [-0.1] * 4, [0.1] * 4)

    def observe(self, states: Tensor) -> Tensor:
        upper, lower, upper_spin, lower_spin = states.T
        return torch.stack([upper.cos(), upper.sin(), lower.cos(), lower.sin(), upper_spin, lower_spin], 1).float()

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        start, torque = states.T.contiguous(), actions - 1.0
        slopes = [self._slope(start, torque)]
        for reach in (0.1, 0.1, 0.2):  # one Runge-Kutta step of 0.2 s
            slopes.append(self._slope(start + reach * slopes[-1], torque))
        upper, lower, upper_spin, lower_spin = start + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 30
        spins = [upper_spin.clamp(-4 * math.pi, 4 * math.pi), lower_spin.clamp(-9 * math.pi, 9 * math.pi)]
        raised = -upper.cos() - (upper + lower).cos() > 1
        return torch.stack([_wrap(upper), _wrap(lower), *spins], 1), raised.double() - 1, raised

    @staticmethod
    def _slope(state: Tensor, torque: Tensor) -> Tensor:
        upper, lower, upper_spin, lower_spin = state
        sin, cos = lower.sin(), lower.cos()
        inertia, coupling = 3.5 + cos, 1.25 + cos / 2
        gravity = 4.9 * (upper + lower).sin()
        load = gravity + 14.7 * upper.sin() - sin * lower_spin * (lower_spin / 2 + upper_spin)
        drive = torque + coupling / inertia * load - upper_spin**2 * sin / 2 - gravity
        lower_turn = drive / (1.25 - coupling**2 / inertia)
        return torch.stack([upper_spin, lower_spin, -(coupling * lower_turn + load) / inertia, lower_turn])


def balance(gain: float = 1.0) -> Policy:
    """CartPole: push right with probability sigmoid(gain · (10θ + θ̇))."""

    def policy(observations: Tensor) -> Distribution:
        lean = gain * (10 * observations[:, 2] + observations[:, 3])
        return Categorical(logits=torch.stack([torch.zeros_like(lean), lean], 1), validate_args=False)

    return policy


def swing_up(strength: float, noise: float) -> Policy:
    """Pendulum: pump energy in, then balance, with Gaussian noise on the torque."""

    def policy(observations: Tensor) -> Distribution:
        cos, sin, spin = observations.T
        energy = 0.5 * spin**2 + 15 * (cos - 1)
        torque = torch.where(cos > 0.8, -10 * sin.atan2(cos) - 2 * spin, -0.5 * energy * spin).clamp(-2, 2)
        return Normal(strength * torque[:, None], noise, validate_args=False)

    return policy


def cartpole(episodes: int = 1000) -> Task:
    return Task(CartPole(), balance(0.5), balance(1.0), horizon=100, episodes=episodes)


def wide_cartpole() -> Task:
    def decoded(policy: Policy) -> Policy:
        return lambda observations: policy((observations / WideCartPole.scales - 3).float())

    return Task(WideCartPole(), decoded(balance(0.5)), decoded(balance(1.0)), horizon=60)


def pendulum() -> Task:
    return Task(Pendulum(), swing_up(0.6, 1.0), swing_up(1.0, 0.2), horizon=60)


def wobble() -> Task:
    """A target that falls where the logging policy hardly ever went."""
    return Task(CartPole(), balance(1.0), balance(0.5), horizon=100)


def sag() -> Task:
    """A target too weak to swing up."""
    return Task(Pendulum(), swing_up(0.6, 1.0), swing_up(0.3, 0.5), horizon=60)


def acrobot() -> Task:
    def pump(epsilon: float) -> Policy:
        return lambda observations: epsilon_greedy(2 * (observations[:, 5] > 0), 3, epsilon)

    return Task(Acrobot(), pump(0.4), pump(0.1), horizon=100)
