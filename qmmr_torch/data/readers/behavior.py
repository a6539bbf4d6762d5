"""The behavior policy's probabilities, which logs give either as they are or as logarithms."""

from collections.abc import Mapping
from typing import Any

from qmmr_torch.data.arrays import as_array, as_column, is_whole
from qmmr_torch.data.checks import Place, log_of_probabilities
from qmmr_torch.data.layouts import as_action_space


def behavior_log_prob(fields: Mapping[str, Any], action_space: Any, place: Place) -> Any:
    """The behavior's log-probabilities, from whichever of the two forms the fields have."""
    if "behavior_prob" not in fields or "behavior_log_prob" in fields:
        return fields.get("behavior_log_prob")
    if action_space is None:
        discrete = is_whole(as_array(fields["action"], "actions"))
    else:
        discrete = as_action_space(action_space).choices is not None
    return log_of_probabilities(as_column(fields["behavior_prob"], "behavior_prob"), discrete, "behavior_prob", place)
