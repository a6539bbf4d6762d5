"""The training loop of every network."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Levels
from qmmr_torch.networks.folds import held_out
from qmmr_torch.networks.optimizer import Soap
from qmmr_torch.networks.store import Arrays, Store
from qmmr_torch.observers import Observer, TrainingReport

_WARM_UP, _COOL_DOWN = 20, 0.7  # updates over which the rate rises; the share of them over which it falls
_MOST_GROWTH = 2.0  # of a gradient's norm over the recent ones'
_TESTED_ROWS = 4096
_SAVING_PERIOD = 5.0  # seconds


class Trainable(Protocol):
    matrices: list[Tensor]
    parameters: list[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Plan:
    """A network's size, and how it is trained. Each of `checks` scores it on the rows that it leaves out."""

    width: int
    depth: int
    batch: int
    updates: int
    rate: float
    decay: float = 0.01
    folds: int = 1
    checks: int = 12

    def sizes(self, inputs: int, outputs: int) -> list[int]:
        return [inputs, *[self.width] * self.depth, outputs]


@dataclass(frozen=True)
class Objective:
    """What to learn from N rows. Functions take row numbers [folds, B], and the same in every process.

    Attributes:
        loss: the sum over the folds of each one's mean, whose gradient is followed.
        scores: [folds, S]. Each fold ends as it was at the check where the first was least on its held-out rows.
        weights, parts: [N] on the CPU, how often to draw each row, and its part of the logs.
        signature: numbers by which a stored network is known to be of this objective.
        sparsity: [inputs], the penalty on the norm of each input's weights in the last network's first layer.
        renew: prepares the targets before each check's updates, from the network as it then is. It may change the
            `weights` in place. The scores of different checks then cannot be compared, and the last network stays.
    """

    loss: Callable[[Tensor], Tensor]
    scores: Callable[[Tensor], Tensor]
    weights: Tensor
    parts: Tensor
    signature: Tensor
    sparsity: Tensor | None = None
    renew: Callable[[int], None] | None = None


@dataclass(frozen=True)
class Trainer:
    """Trains for one `policy`, or with None for all. The processes each take a share of every batch."""

    run: Levels
    store: Store = field(default_factory=Store)
    observers: Sequence[Observer] = ()
    policy: str | None = None
    earlier: int = 0  # the updates of a trial before, so that the reported curve goes on from those

    def train(self, name: str, networks: Sequence[Trainable], objective: Objective, plan: Plan) -> Tensor:
        """Train in place, or take up what the store has. Returns each check's held-out scores, [checks, S]."""
        matrices = [matrix for network in networks for matrix in network.matrices]
        state = _State(matrices)
        identity = repr((name, self.policy, plan, [list(matrix.shape) for matrix in matrices]))
        key = f"{name.replace(' ', '-')}-{hashlib.blake2s(identity.encode(), digest_size=6).hexdigest()}"
        signature = objective.signature.double().cpu()
        self._resume(state, self.store.get(key), signature)
        apart, saved_at = held_out(objective.parts, plan.folds), time.monotonic()
        for check in range(len(state.history), plan.checks):
            if objective.renew:
                objective.renew(check)
            generator = self.run.generator(f"{name} {check}")
            first, last = (plan.updates * each // plan.checks for each in (check, check + 1))
            batches = draw(objective.weights * ~apart, (last - first) * plan.batch, generator).to(self.run.device)
            for update, rows in enumerate(batches.split(plan.batch, 1) if last > first else (), first + 1):
                rate = plan.rate * min(1, update / _WARM_UP, (plan.updates + 1 - update) / (_COOL_DOWN * plan.updates))
                state.step(self._gradients(networks, objective, rows), update, rate, plan.decay)
            seen, scores = self._check(name, objective, apart, plan)
            state.judge(scores, keep_last=objective.renew is not None)
            for observer in self.observers:
                observer.training(
                    TrainingReport(
                        name, self.policy, self.earlier + last, self.earlier + plan.updates, seen, scores[:, 0].mean()
                    )
                )
            if self.store.folder and check + 1 < plan.checks and self._agreed(time.monotonic() - saved_at):
                self.store.put(key, state.arrays(whole=True) | {"signature": signature}, keep=False)
                saved_at = time.monotonic()
        for matrix, best in zip(matrices, state.best, strict=True):
            matrix.copy_(self.run.total(best) / self.run.group.size)  # processes on unlike hardware round differently
        self.store.put(key, state.arrays(whole=False) | {"signature": signature}, keep=self.policy is None)
        return torch.stack(state.history)

    def _gradients(self, networks: Sequence[Trainable], objective: Objective, rows: Tensor) -> list[Tensor]:
        group = self.run.group
        own = rows if group.size == 1 else rows[:, group.rank :: group.size]
        leaves = [leaf for network in networks for pair in network.parameters for leaf in pair]
        with torch.enable_grad():
            found = torch.autograd.grad(objective.loss(own), leaves, allow_unused=True, materialize_grads=True)
        gradients = [torch.cat(found[place : place + 2], 1) for place in range(0, len(found), 2)]
        if group.size > 1:
            total = group.total(torch.cat([each.flatten() for each in gradients]) * (own.shape[1] / rows.shape[1]))
            parts = total.split([each.numel() for each in gradients])
            gradients = [part.view_as(each) for part, each in zip(parts, gradients, strict=True)]
        if objective.sparsity is not None:
            weights = networks[-1].matrices[0][:, :-1]
            pull = objective.sparsity[:, None] / weights.norm(dim=2, keepdim=True).add_(1e-3)
            gradients[-len(networks[-1].matrices)][:, :-1].addcmul_(weights, pull)
        return gradients

    def _check(self, name: str, objective: Objective, apart: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
        """The loss on training rows, and the scores on held-out ones, which are the same rows at every check."""
        generator, weights = self.run.generator(f"{name} tested"), objective.weights
        count = max(1, min(int(apart.sum(1).max()), _TESTED_ROWS, 8 * plan.batch))
        seen, unseen = (
            objective.scores(draw(weights * side, size, generator).to(self.run.device))
            for side, size in ((~apart, min(count, plan.batch)), (apart, count))
        )
        return seen[:, 0].mean(), self.run.total(unseen) / self.run.group.size

    def _resume(self, state: "_State", saved: Arrays | None, signature: Tensor) -> None:
        """Only if every process has come as far."""
        known = saved is not None and saved["signature"].shape == signature.shape
        known = known and saved is not None and torch.allclose(saved["signature"], signature, rtol=1e-4, atol=1e-6)
        checks = self.run.group.gather(torch.tensor(len(saved["history"]) if saved and known else 0, device="cpu"))
        if saved and int(checks.min()) == int(checks.max()) > 0:
            state.restore({name: tensor.to(self.run.device, copy=True) for name, tensor in saved.items()})

    def _agreed(self, waited: float) -> bool:
        return self.run.group.count(waited >= _SAVING_PERIOD) > 0


class _State:
    """All that training has come to."""

    def __init__(self, matrices: list[Tensor]) -> None:
        self._matrices, self._optimizers = matrices, [Soap(matrix) for matrix in matrices]
        self.best, self.history = [matrix.clone() for matrix in matrices], list[Tensor]()
        self._usual = matrices[0].new_zeros(len(matrices[0]), 1, 1)
        self._least = self._usual + torch.inf

    def step(self, gradients: list[Tensor], update: int, rate: float, decay: float) -> None:
        # One batch of surprising steps must not undo what the others taught.
        size = torch.stack([each.norm(dim=(1, 2), keepdim=True) for each in gradients]).norm(dim=0).add_(1e-30)
        allowed = size.minimum(_MOST_GROWTH * self._usual) if update > 1 else size
        self._usual = self._usual.lerp(allowed, max(0.1, 1 / update))
        factor = allowed / size
        for optimizer, gradient in zip(self._optimizers, gradients, strict=True):
            optimizer.step(gradient.mul_(factor), update, rate, decay)

    def judge(self, scores: Tensor, keep_last: bool) -> None:
        losses = scores[:, :1, None].float()
        better = losses.isfinite() if keep_last else losses < self._least
        self.best = [matrix.where(better, best) for matrix, best in zip(self._matrices, self.best, strict=True)]
        self._least = losses.where(better, self._least)
        self.history.append(scores.mean(0))

    def arrays(self, whole: bool) -> Arrays:
        """Without `whole`, only what a finished network needs."""
        arrays = {"history": torch.stack(self.history)} | {f"best {n}": best for n, best in enumerate(self.best)}
        if whole:
            arrays |= {"usual": self._usual, "least": self._least}
            for place, (matrix, optimizer) in enumerate(zip(self._matrices, self._optimizers, strict=True)):
                arrays |= {f"{name} {place}": part for name, part in (optimizer.state | {"matrix": matrix}).items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        self.history, self.best = list(arrays["history"]), [arrays[f"best {n}"] for n in range(len(self.best))]
        if "usual" in arrays:
            self._usual, self._least = arrays["usual"], arrays["least"]
            for place, (matrix, optimizer) in enumerate(zip(self._matrices, self._optimizers, strict=True)):
                matrix.copy_(arrays[f"matrix {place}"])
                optimizer.state = {name: arrays[f"{name} {place}"] for name in optimizer.state}


def draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """[..., N] weights on the CPU -> [..., count] rows in random order, as evenly as can be in proportion to them."""
    cumulative = weights.double().cumsum(-1)
    start = torch.rand((), generator=generator, dtype=torch.float64, device="cpu").clamp(1e-6, 1 - 1e-6)
    places = (torch.randperm(count, generator=generator, device="cpu") + start) / count
    return torch.searchsorted(cumulative, places * cumulative[..., -1:])


def signature_of(*tensors: Tensor) -> Tensor:
    """A few numbers that differ for other data, and that rounding hardly moves."""
    flat = [each.flatten()[:: 1 + each.numel() // 2**18].double().nan_to_num(0.0) for each in tensors]
    return torch.stack([each.mean() for part in flat for each in (part.abs(), part[: len(part) // 3 + 1].square())])
