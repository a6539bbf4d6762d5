"""qmmr-collect: logs as an .npz file."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from qmmr_torch.cli.advice import override
from qmmr_torch.cli.entry import plain, run_folder, run_program
from qmmr_torch.errors import InputError


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("collect", _collect, arguments)


def _collect(config: DictConfig) -> None:
    from qmmr_torch.cli.sources import Source

    settings = plain(config)
    output = Path(str(settings["output"] or run_folder() / "episodes.npz")).expanduser()
    if output.suffix != ".npz":
        raise InputError(f"output={output} must end in .npz, which is the format that is written.")
    share = settings["split"]
    paths = [output] if share is None else [output.with_stem(f"{output.stem}-{part}") for part in ("train", "held-out")]
    if Path(str(settings["data"]["path"])).expanduser().resolve() in map(Path.resolve, paths):
        raise InputError(f"output={output} would replace the logs that it is made from. Choose another name.")
    source = Source(settings["data"])
    episodes = source.logs(settings["policy"], "policy")
    print(source, episodes.describe(short=True), sep="\n")
    print(f"mean return: {episodes.returns().mean().item():.4g}\n")
    for warning in episodes.reading_warnings:
        warnings.warn(warning, stacklevel=1)
    for path, part in zip(
        paths, [episodes] if share is None else episodes.split(share, seed=settings["seed"]), strict=True
    ):
        part.save(path)
        print(f"Saved {len(part):,} episodes to {path}.")
    print(f"Next: qmmr-train {override('data.path', str(paths[-1]))} policy=uniform")
