"""qmmr-inspect: how logs are read, before anything is estimated from them."""

from collections.abc import Sequence
from dataclasses import replace

from omegaconf import DictConfig

from qmmr_torch.cli.entry import plain, run_program


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("inspect", _inspect, arguments)


def _inspect(config: DictConfig) -> None:
    from qmmr_torch.cli.sources import Source

    source = Source(plain(config)["data"])
    episodes = source.logs({}, "policy")
    print(f"{source}\n{replace(episodes, reading_warnings=()).describe()}\n")
    for warning in episodes.reading_warnings:
        print(f"Warning: {warning}\n")
    if episodes.reading_warnings:
        print("No estimate from these logs is reliable until each warning is answered.")
    else:
        print("Nothing in the logs contradicts this reading.")
