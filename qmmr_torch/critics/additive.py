"""A regression on a few terms that the residuals pick among many: curves, categories and products of two columns.

Each may also differ by action. Their sizes get the penalties that the marginal likelihood favors, so that a curve is
flat where the data show nothing and steep at a threshold.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.ridge import cholesky
from qmmr_torch.networks.folds import PARTS
from qmmr_torch.tuned import learned as tuned

_ROUNDS, _ADDED, _ITERATIONS, _MOST_FEATURES = 4, 8, 6, 900
_WAVES, _MOST_FACTORS, _BLOCK_ROWS = 5, 128, 2**13


@dataclass(frozen=True)
class Columns:
    """Which columns of the inputs are numbers, which are one-hot codes, and which tell a few actions apart."""

    numbers: list[int]
    codes: list[range]
    actions: list[int]


@dataclass(frozen=True)
class _Term:
    """A block of features, or with `by_action` its products with the action's columns."""

    kind: str  # "lines", "curve", "code" or "product"
    columns: tuple[int, ...]
    by_action: bool = False


class Additive:
    """Fitted on construction. The terms and penalties come from all rows, and the coefficients from the other parts.

    Attributes:
        used: the columns of the inputs that it found to matter.
        freedom: about how many of its coefficients the data determine.
    """

    def __init__(self, inputs: Tensor, columns: Columns, targets: Tensor, weights: Tensor, parts: Tensor) -> None:
        self._columns, self._center = columns, inputs.mean(0)
        few, pieces = inputs[:: max(1, len(inputs) // 2**13)].sort(0).values, min(max(len(inputs) // 50, 10), 40)
        self._knots = few[torch.linspace(0, len(few) - 1, pieces + 1, device="cpu").round().long()]
        self._ramps: dict[tuple[int, bool], Tensor] = {}
        self._terms = [_Term("lines", tuple(columns.numbers))]
        self._terms += [_Term("code", tuple(columns.actions))] if columns.actions else []
        if 0 < len(columns.numbers) * len(columns.actions) <= _MOST_FEATURES // 4:
            self._terms.append(_Term("lines", tuple(columns.numbers), by_action=True))
        roots, search = (weights / weights.mean()).sqrt().float()[:, None], _Search(inputs, columns, self._knots)
        for turn in range(_ROUNDS + 1):
            blocks = [self._block(inputs, term) for term in self._terms]
            design = torch.cat([*blocks, torch.ones_like(roots), targets[:, None]], 1).mul_(roots)
            penalties, coefficients, self.freedom = _relevance(
                (design.T @ design).double(), self._terms, blocks, len(inputs)
            )
            residuals = (design[:, -1] - design[:, :-1] @ coefficients.float()) * roots[:, 0]
            found = search.best(residuals, self._terms, _MOST_FEATURES - design.shape[1]) if turn < _ROUNDS else []
            if not found:
                break
            self._terms += found
        sizes = coefficients[: len(columns.numbers)].abs() * len(inputs) ** 0.5 / residuals.std()
        self.used = {column for column, size in zip(columns.numbers, sizes.tolist(), strict=True) if size > 2}
        self.used |= {column for term in self._terms if term.kind != "lines" for column in term.columns}
        long = [term.kind == "code" and len(term.columns) > tuned.FEW_VALUES for term in self._terms]
        self._short = torch.cat(
            [roots.new_full(block.shape[1:], not each) for block, each in zip(blocks, long, strict=True)]
        )
        grams = torch.stack([(rows.T @ rows).double() for part in range(PARTS) for rows in [design[parts == part]]])
        grams = grams.sum(0) - grams
        factors = cholesky(grams[:, :-1, :-1], penalties * tuned.ADDITIVE_PENALTY, torch.float32)[0]
        self._coefficients = torch.cholesky_solve(grams[:, :-1, -1:], factors)[..., 0].nan_to_num(0.0).float()

    def __call__(self, inputs: Tensor, parts: Tensor, long_codes: bool = True) -> Tensor:
        found, slopes = [], self._coefficients[:, :-1] * (1 if long_codes else self._short)
        for block, own in zip(inputs.split(_BLOCK_ROWS), parts.to(inputs.device).split(_BLOCK_ROWS), strict=True):
            design = torch.cat([self._block(block, term) for term in self._terms], 1)
            found.append(torch.addmm(self._coefficients[:, -1], design, slopes.T).gather(1, own[:, None]))
        return torch.cat(found)[:, 0]

    def _block(self, inputs: Tensor, term: _Term) -> Tensor:
        block = inputs[:, list(term.columns)]
        if term.kind == "curve":
            if (key := (term.columns[0], term.by_action)) not in self._ramps:
                knots = self._knots[:, key[0]]
                self._ramps[key] = torch.cat([knots[:: 3 if term.by_action else 1], knots[-1:]]).unique()
            knots = self._ramps[key]
            block = ((block - knots[:-1]) / knots.diff()).clamp_(0, 1) - 0.5
        elif term.kind == "product":
            block = (block - self._center[list(term.columns)]).prod(1, keepdim=True)
        if not term.by_action:
            return block
        actions = inputs[:, self._columns.actions] - self._center[self._columns.actions]
        return (block[:, :, None] * actions[:, None]).flatten(1)


def _relevance(gram: Tensor, terms: list[_Term], blocks: list[Tensor], count: int) -> tuple[Tensor, Tensor, float]:
    """Penalties, coefficients and freedom by MacKay's updates, from the Gram matrix of blocks, constant and targets.

    A coefficient's prior variance is its term's times a factor of its own. Those vary little among a code's classes.
    """
    sizes = torch.tensor([block.shape[1] for block in blocks] + [1], device="cpu")
    owners = torch.arange(len(sizes), device="cpu").repeat_interleave(sizes).to(gram.device)
    stiffness = gram.new_tensor([30.0 if term.kind == "code" else 1.0 for term in terms] + [1.0])[owners]
    shared, own, noise = gram.new_full((len(sizes),), 0.05), torch.ones_like(stiffness), gram[-1, -1] / count / 2
    for _ in range(_ITERATIONS):
        penalties = noise / (shared[owners] * own)
        penalties[-1] = 1e-6
        inverse = torch.cholesky_inverse(cholesky(gram[:-1, :-1], penalties, torch.float32)[0].nan_to_num(1.0))
        coefficients, determined = inverse @ gram[:-1, -1], (1 - penalties * inverse.diagonal()).clamp(min=1e-9)
        unexplained = gram[-1, -1] - coefficients @ (gram[:-1, -1] + penalties * coefficients)
        noise = (unexplained / (count - determined.sum()).clamp(min=1)).clamp(min=1e-5)
        totals = gram.new_zeros(len(sizes), 2).index_put_(
            (owners,), torch.stack([coefficients.square() / own, determined], 1), accumulate=True
        )
        shared = (totals[:, 0] / totals[:, 1]).nan_to_num(1e-8).clamp(1e-8, 100)
        own = (coefficients.square() / shared[owners] + stiffness) / (determined + stiffness)
    return penalties, coefficients, float(determined.sum())


class _Search:
    """Tests every term against the residuals at once."""

    def __init__(self, inputs: Tensor, columns: Columns, knots: Tensor) -> None:
        self._inputs, self._columns, device = inputs, columns, inputs.device
        distinct = (knots.diff(dim=0) > 0).sum(0).tolist()
        self._bent = [column for column in columns.numbers if distinct[column] > 2]
        values, own = inputs[:, self._bent].T.contiguous(), knots[:, self._bent].T.contiguous()
        ranks = (torch.searchsorted(own, values) + torch.searchsorted(own, values, right=True)).T / (2 * len(knots))
        waves = (ranks[:, :, None] * torch.arange(1, _WAVES + 1, device=device) * math.pi).cos().flatten(1).float()
        self._waves = waves - waves.mean(0)
        self._factors = [
            *columns.numbers,
            *(each for code in columns.codes if len(code) <= tuned.FEW_VALUES for each in code),
        ][:_MOST_FACTORS]
        self._centered = inputs[:, self._factors] - inputs[:, self._factors].mean(0)
        self._product_sizes = self._centered.square().T @ self._centered.square()
        actions = inputs[:, columns.actions] - inputs[:, columns.actions].mean(0)
        self._actions = (actions / actions.square().mean(0).sqrt()).nan_to_num(0.0)

    def best(self, residuals: Tensor, taken: list[_Term], room: int) -> list[_Term]:
        """The terms that explain more than chance would, the most evident first, as far as there is room."""
        residuals, found = (residuals / residuals.square().mean().sqrt()).nan_to_num(0.0)[:, None], []
        for by_action in (False, True)[: 1 + bool(self._columns.actions)]:
            own = residuals * self._actions if by_action else residuals
            repeats = own.shape[1]
            squares = ((self._waves.T @ own).square() / self._waves.square().sum(0)[:, None]).nan_to_num(0.0)
            for column, square in zip(self._bent, squares.sum(1).view(-1, _WAVES).sum(1).tolist(), strict=True):
                found.append((_evidence(square, _WAVES * repeats), _Term("curve", (column,), by_action), 40))
            for code in self._columns.codes:
                block = self._inputs[:, code.start : code.stop]
                square = float(((block.T @ own).square() / block.square().sum(0)[:, None]).nan_to_num(0.0).sum())
                found.append(
                    (_evidence(square, len(code) * repeats), _Term("code", tuple(code), by_action), len(code) * repeats)
                )
            products = torch.stack([(self._centered * each[:, None]).T @ self._centered for each in own.T])
            squares = (products.square().sum(0) / self._product_sizes).nan_to_num(0.0, 0.0).triu(1).flatten()
            top = squares.topk(min(_ADDED, len(squares)))
            for square, place in zip(top.values.tolist(), top.indices.tolist(), strict=True):
                pair = tuple(self._factors[each] for each in divmod(place, len(self._factors)))
                found.append((_evidence(square, repeats) - 0.7, _Term("product", pair, by_action), repeats))
        chosen: list[_Term] = []
        for evidence, term, width in sorted(found, key=lambda each: -each[0]):
            if evidence > tuned.TERM_EVIDENCE and term not in taken and width <= room and len(chosen) < _ADDED:
                chosen, room = [*chosen, term], room - width
        return chosen


def _evidence(square: float, freedom: int) -> float:
    """A chi-squared statistic as a normal deviate, after Wilson and Hilferty."""
    return ((square / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))
