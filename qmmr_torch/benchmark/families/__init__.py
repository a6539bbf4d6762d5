"""Generated families of problems. A seed draws a whole one: its columns, its dynamics, both policies and its size."""

from collections.abc import Callable

from qmmr_torch import InputError
from qmmr_torch.benchmark.families import memory, pixels, records, tables
from qmmr_torch.benchmark.families.problem import Problem, Seed

FAMILIES: dict[str, Callable[[Seed], Problem]] = {
    "tables": tables.draw,
    "records": records.draw,
    "memory": memory.draw,
    "pixels": pixels.draw,
}


def check_family(name: str) -> None:
    if name not in FAMILIES:
        raise InputError(f"There is no family {name!r}. The families are: {', '.join(FAMILIES)}.")


def draw(family: str, seed: int, scale: int = 1) -> Problem:
    """The problem of a seed. `scale` multiplies its number of episodes, and changes nothing else."""
    check_family(family)
    return FAMILIES[family](Seed(family, seed, scale))
