"""Pooled steps with no learned critic and a class that only approximates Q: each level applies its error again."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.errors import advice


def check(case: Case) -> Iterator[str]:
    if case.settings["stationary"] and case.settings.get("chosen_focus") and case.run.horizon > 1 and not case.opinions:
        yield (
            "The discriminator only approximates the target's values, and with pooled steps and no learned model that "
            f"error builds up over all steps. More episodes will not help. Use {advice(stationary=False)}, or let a "
            "model serve: the notes say why none did, unless value_network is off."
        )
