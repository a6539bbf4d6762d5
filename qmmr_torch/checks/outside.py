"""Imagined episodes that leave the logs, where no weights can correct the model."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import named_leaves
from qmmr_torch.levels.augmenting import LOGGED

MOST_UNFAMILIAR = 0.2  # of the target's discounted steps, at pairs unlike the logged ones
MOST_BEYOND = 0.05  # of them, with an entry outside its logged range


def check(case: Case) -> Iterator[str]:
    if case.opinions is None:
        return
    outside = case.opinions.outside
    discounts = case.trace.discounts.cpu()
    steps = float(case.trace.mass.cpu().abs() @ discounts)
    for curve, most in ((outside.beyond.cpu(), MOST_BEYOND), (outside.unfamiliar.cpu(), MOST_UNFAMILIAR)):
        if (share := float(curve @ discounts[: len(curve)]) / steps) > most:
            names, parts = _entry_names(case.run.episodes), outside.entries.cpu()
            worst = [names[entry] for entry in parts.argsort(descending=True)[:3] if parts[entry] >= 0.3 * parts.max()]
            yield (
                f"The target leaves the logs for about {min(share, 1):.0%} of its steps, most of all at "
                f"{name_steps(curve >= 0.3 * curve.max())}, and in {', '.join(dict.fromkeys(worst))}. What it earns "
                "there is the model's guess. Log episodes that go there, or shorten the horizon."
            )
            return


def _entry_names(episodes: Episodes) -> list[str]:
    """A name for each entry of a flat state: its column in the user's table, or else its place."""
    columns = [column.name for column in episodes.reading.of("observation") for _ in range(column.size)]
    names = []
    for path, space in named_leaves(episodes.observation_space, "observation"):
        path = path.replace(f"[{LOGGED!r}]", "")
        if path == "observation" and len(columns) == space.size == len(set(columns)):
            names += [repr(name) for name in columns]
        else:
            names += [f"{path}[{entry}]" if space.size > 1 else path for entry in range(space.size)]
    return names
