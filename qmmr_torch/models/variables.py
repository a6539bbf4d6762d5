"""The entries of a state whose next value is drawn from a list, alone or together with those that it goes with."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.encoding.encoder import Binning, StateEncoder
from qmmr_torch.models.transitions import Transitions
from qmmr_torch.networks.folds import held_out
from qmmr_torch.tuned import learned as tuned

_MOST_COUNTS = 2**24
_LOGITS = 30.0


class Variables:
    """V variables with C classes in all. A class gives a bin to each entry of its variable.

    Entries form one variable where few of their combinations occur, as in a one-hot group.

    Attributes:
        binning: of their entries.
        membership: [C, V], which variable each class belongs to.
    """

    def __init__(self, entries: list[int], encoder: StateEncoder, data: Transitions) -> None:
        device = data.states.device
        self.binning = Binning(entries, encoder.bins, device)
        bins = self.binning(torch.cat([data.states, data.successors[data.continues]])).cpu()
        numbers = _grouped(bins[:: max(1, len(bins) // 2**13)])
        self.count = len(set(numbers))
        self._of_entry = torch.tensor(numbers, dtype=torch.int64, device="cpu").to(device)
        generator = torch.Generator("cpu").manual_seed(0)
        self._factors = torch.randint(2**38, (len(entries),), generator=generator, device="cpu").to(device)
        self._keys, classes = self._keyed(bins.to(device)).unique(return_inverse=True)
        self.of_class = self._keys // 2**54
        self.membership = (self.of_class[:, None] == torch.arange(self.count, device=device)).float()
        sizes = self.membership.sum(0).long()
        self.firsts, self._lasts = sizes.cumsum(0) - sizes, sizes.cumsum(0) - 1
        self._bins = self._keys.new_zeros(len(self._keys), len(entries))
        self._bins.scatter_(0, classes[:, self._of_entry], bins.to(device))

    def __len__(self) -> int:
        return len(self._keys)

    def classes(self, states: Tensor) -> Tensor:
        """[B, V]. A combination that the sample lacks gets some other class of its variable."""
        return torch.searchsorted(self._keys, self._keyed(self.binning(states))).clamp(self.firsts, self._lasts)

    def bins(self, classes: Tensor) -> Tensor:
        """[B, V] -> [B, entries]."""
        return self._bins.gather(0, classes[:, self._of_entry])

    def log_probabilities(self, logits: Tensor) -> Tensor:
        """[..., C], a softmax for each variable."""
        logits = logits.clamp(-_LOGITS, _LOGITS)
        return logits - (logits.exp() @ self.membership).log() @ self.membership.T

    def draw(self, logits: Tensor, uniform: Tensor) -> Tensor:
        """[B, C] and [draws, B, V] -> [draws, B, V]."""
        cumulative = self.log_probabilities(logits).exp().double().cumsum(1)
        levels = (uniform + torch.arange(self.count, dtype=torch.float64, device=logits.device)).transpose(0, 1)
        classes = torch.searchsorted(cumulative, levels.flatten(1).contiguous()).view(levels.shape)
        return classes.clamp(self.firsts, self._lasts).transpose(0, 1)

    def _keyed(self, bins: Tensor) -> Tensor:
        variables = torch.arange(self.count, device=bins.device) * 2**54
        return variables.repeat(len(bins), 1).index_add_(1, self._of_entry, bins * self._factors)


def _grouped(bins: Tensor) -> list[int]:
    """Each entry's variable. Two join if together they have fewer classes than apart."""
    joint: list[Tensor] = []
    numbers = []
    for column in bins.T:
        own = column.unique(return_inverse=True)[1]
        for number, other in enumerate(joint):
            pairs = other * (int(own.max()) + 1) + own
            if int((pairs.bincount() > 0).sum()) < int(other.max()) + int(own.max()) + 2:
                joint[number] = pairs.unique(return_inverse=True)[1]
                break
        else:
            number, joint = len(joint), [*joint, own]
        numbers.append(number)
    return numbers


def has_no_order(before: Tensor, after: Tensor) -> bool:
    """Whether a table of moves between ranks [N] predicts the next one better than a step of some usual size does."""
    count, before, after = int(max(before.max(), after.max())) + 1, before.cpu(), after.cpu()
    sizes = (before * count + after).bincount(minlength=count**2).double()
    usual = after.bincount(minlength=count).double() / len(after)
    table = ((sizes[before * count + after] - 1 + usual[after]) / before.bincount()[before]).log().mean()
    centered = before - before.double().mean()
    slope = (centered @ after.double() / centered.square().sum()).nan_to_num(0.0)
    steps = [(after - factor * before).round().long() for factor in (1.0, slope)]
    smooth = max(
        ((each - each.min()).bincount()[each - each.min()].double() / len(each)).log().mean() for each in steps
    )
    return bool(table > smooth + tuned.ORDER_MARGIN)


@dataclass(frozen=True)
class Moves:
    """How often each variable moved from class to class under each action, as the logits that a network adds to.

    Counts learn a calendar or a map of codes at once, where a network would need many updates.

    Attributes:
        logits: [folds, the most classes of a variable, actions, C].
        own: [folds, N, V], what leaving a logged step out of the counts adds to the logit of its own next class.
    """

    variables: Variables
    logits: Tensor
    own: Tensor

    @staticmethod
    def count(variables: Variables, data: Transitions, actions: Tensor, choices: int, folds: int) -> "Moves":
        """`actions` [N] are numbered in range(choices)."""
        before, after = variables.classes(data.states) - variables.firsts, variables.classes(data.successors)
        most, device = int(variables.membership.sum(0).max()) if len(variables) else 1, before.device
        if folds * most * choices * len(variables) > _MOST_COUNTS:
            actions, choices = actions * 0, 1
        used = (~held_out(data.parts, folds).to(device) & data.continues).float()
        places = ((before * choices + actions[:, None]) * len(variables) + after).flatten()
        counts = used.new_zeros(folds, most * choices * len(variables))
        counts = counts.index_add_(1, places, used.repeat_interleave(variables.count, 1))
        counts = counts.view(folds, most, choices, len(variables))

        def totals(table: Tensor) -> Tensor:
            return table @ variables.membership @ variables.membership.T

        by_class, overall = counts.sum(2, keepdim=True), counts.sum((1, 2), keepdim=True) + 0.5
        smoothed = by_class + tuned.MOVE_PRIOR[0] * overall / totals(overall)
        share = tuned.MOVE_PRIOR[1] / (totals(by_class) + tuned.MOVE_PRIOR[0])
        table = counts + share * smoothed
        whole, part = (each.expand_as(table).flatten(1)[:, places] for each in (table, 1 + share))
        own = ((whole - part).clamp(min=1e-6) / whole).log().view(folds, len(data), variables.count)
        return Moves(variables, (table / totals(table)).log(), own * used[..., None])

    def at(self, folds: Tensor, classes: Tensor, actions: Tensor) -> Tensor:
        """[..., C], for `folds` and `actions` [...] and the present `classes` [..., V]."""
        variables, (_, most, choices, size) = self.variables, self.logits.shape
        rows = ((folds[..., None] * most + classes - variables.firsts) * choices + actions[..., None] % choices) * size
        return self.logits.flatten()[rows[..., variables.of_class] + torch.arange(size, device=rows.device)]
