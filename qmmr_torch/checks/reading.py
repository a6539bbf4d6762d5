"""Signs, found by the reader, that the logs were misread."""

import json
from collections.abc import Iterator

import torch

from qmmr_torch.checks.case import Case


def check(case: Case) -> Iterator[str]:
    """With those on the policy itself. Every process reports the warnings of every shard."""
    group, own = case.run.group, [*case.run.episodes.reading_warnings, *case.run.target.doubts]
    if not group.count(len(own)):
        return
    text = json.dumps(own).encode()
    longest = int(group.gather(torch.tensor(len(text), device="cpu")).max())
    shards = group.gather(torch.tensor(list(text.ljust(longest)), device="cpu"))
    yield from dict.fromkeys(warning for shard in shards.tolist() for warning in json.loads(bytes(shard)))
