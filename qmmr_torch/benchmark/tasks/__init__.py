"""The benchmark's tasks, by name."""

from collections.abc import Callable
from functools import cache, partial

from qmmr_torch.benchmark.tasks import control, finite, synthetic
from qmmr_torch.benchmark.tasks.task import Task
from qmmr_torch.errors import InputError

TASKS: dict[str, Callable[[], Task]] = {
    "cartpole": control.cartpole,
    "pendulum": control.pendulum,
    "frozenlake": partial(finite.toy_text, "FrozenLake-v1", behavior=0.4, target=0.05, horizon=50),
    "sepsis": finite.sepsis,
    "acrobot": control.acrobot,
    "taxi": partial(finite.toy_text, "Taxi-v4", behavior=0.3, target=0.1, horizon=30),
    "wide": control.wide_cartpole,
    "drone": synthetic.drone,
    "clicks": synthetic.clicks,
    "few": partial(control.cartpole, episodes=50),
    "wobble": control.wobble,
    "sag": control.sag,
    "inventory": synthetic.inventory,
    # Kept aside while the defaults were chosen.
    "docking": synthetic.docking,
    "lake8": partial(finite.toy_text, "FrozenLake8x8-v1", behavior=0.25, target=0.05, horizon=80),
}


def check_task(name: str) -> None:
    if name not in TASKS:
        raise InputError(f"There is no task {name!r}. The tasks are: {', '.join(TASKS)}.")


@cache
def make_task(name: str) -> Task:
    check_task(name)
    return TASKS[name]()
