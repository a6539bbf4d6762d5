"""What the checks look at: the reading so far, and the ignored columns as plain numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmmr_torch.data.dependence import Values
from qmmr_torch.data.readers.ignored import Ignored, ignored_columns, ignored_names
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.row_order import within_episodes
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.variables import Variable


@dataclass(frozen=True)
class Context:
    """A table whose rows are in order, and what was made of it.

    Attributes:
        grouped: whether anything told the episodes apart. If not, each row was read as one.
        whole: whether the source gave each episode its final observation, so that its rows are known to be in step.
        variables: the columns of the observation, the action and the covariates.
    """

    table: Table
    roles: Roles
    options: Options
    values: Values
    terminated: np.ndarray
    grouped: bool
    whole: bool
    variables: list[Variable]

    @property
    def lengths(self) -> np.ndarray:
        return self.values.lengths

    @property
    def rewards(self) -> np.ndarray:
        return self.values.rewards

    @cached_property
    def ignored(self) -> list[str]:
        """The names of the columns without a role."""
        return ignored_names(self.table, self.roles)

    @cached_property
    def columns(self) -> list[Ignored]:
        """The ignored columns that have one value a row, and not the same in all."""
        return ignored_columns(self.table, self.roles)

    @cached_property
    def within(self) -> np.ndarray:
        """[rows - 1] bool: whether the row after each row belongs to the same episode."""
        return within_episodes(self.lengths)

    def of(self, role: str) -> list[Variable]:
        """The variables that have a role."""
        return [each for each in self.variables if each.column.role == role]

    def is_open(self, *roles: str) -> bool:
        """Whether no column has these roles, and the user did not rule them out."""
        return self.options.leaves_open(*roles) and not set(roles) & set(self.roles)
