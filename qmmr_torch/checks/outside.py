"""Imagined episodes that leave the logs, where no weights can correct the model."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.evidence.origin import Origin
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import shorter_horizon, where
from qmmr_torch.data.spaces import named_leaves
from qmmr_torch.levels.augmenting import ADDED, LOGGED
from qmmr_torch.levels.levels import Levels

MOST_UNFAMILIAR = 0.2  # of the target's discounted steps, at pairs unlike the logged ones
MOST_BEYOND = 0.1  # of them, with an entry outside its logged range


def check(case: Case) -> Iterator[str]:
    if case.opinions is None:
        return
    outside = case.opinions.outside
    for curve, most in ((outside.beyond.cpu(), MOST_BEYOND), (outside.unfamiliar.cpu(), MOST_UNFAMILIAR)):
        if (share := case.imagined_share(curve)) > most:
            names, parts = _entry_names(case.run), outside.entries.cpu()
            worst = [names[entry] for entry in parts.argsort(descending=True)[:3] if parts[entry] >= 0.3 * parts.max()]
            yield (
                f"The target leaves the logs for about {min(share, 1):.0%} of its steps, most of all at "
                f"{name_steps(curve >= 0.3 * curve.max())}, and in {', '.join(dict.fromkeys(worst))}.{where(case)} "
                "What it earns there is the model's guess, which more effort will not mend. Choose a target closer to "
                f"the logs, or log episodes that go there.{shorter_horizon(curve > most)}"
            )
            return


def _entry_names(run: Levels) -> list[str]:
    """A name for each entry of a flat state: its column in the user's table, or else its place."""
    logs, names = run.episodes, list[str]()
    for path, space in named_leaves(logs.observation_space, "observation"):
        path = path.replace(f"[{LOGGED!r}]", "")
        columns = [column.name for column in logs.reading.of("observation") for _ in range(column.size)]
        if path == "observation" and len(columns) == space.size == len(set(columns)):
            names += [repr(name) for name in columns]
        elif path.startswith(f"observation[{ADDED!r}]"):
            names += ["what joins the observations (memory, history or covariates)"] * space.size
        elif path == "observation['code']" and Origin.of(run).plain is not run:
            names += ["what the observations show"] * space.size
        else:
            names += [f"{path}[{entry}]" if space.size > 1 else path for entry in range(space.size)]
    return names
