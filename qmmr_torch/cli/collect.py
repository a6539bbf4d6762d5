"""qmmr-collect: logs as an .npz file."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from qmmr_torch.cli.entry import run_folder, run_program
from qmmr_torch.errors import InputError


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("collect", _collect, arguments)


def _collect(config: DictConfig) -> None:
    from qmmr_torch.cli.running import plain
    from qmmr_torch.cli.sources import Source

    settings = plain(config)
    output = Path(str(settings["output"] or run_folder() / "episodes.npz")).expanduser()
    if output.suffix != ".npz":
        raise InputError(f"output={output} must end in .npz, which is the format that is written.")
    if output.resolve() == Path(str(settings["data"]["path"])).expanduser().resolve():
        raise InputError(f"output={output} would replace the logs that it is made from. Choose another name.")
    source = Source(settings["data"])
    episodes = source.logs(settings["policy"], "policy")
    episodes.save(output)
    print(
        f"{len(episodes):,} episodes of {source}: {episodes.steps:,} steps, {int(episodes.terminated.sum()):,} "
        f"terminated, mean return {episodes.returns().mean().item():.4g}."
    )
    print(f"Saved to {output}. Next: qmmr-train {shlex.quote(f'data.path={output}')} policy=uniform")
