"""Variants of the defaults that users have no reason to choose, and that exist to measure what a part contributes."""

from qmmr_torch.discriminators.neural import Neural


class Unfocused(Neural):
    """Has one size for all trials, so that the automatic choice never finds approximation error, and never focuses."""

    def resized(self, factor: float) -> Neural:
        return super().resized(0.5)
