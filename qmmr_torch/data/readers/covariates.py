"""Columns that belong to the estimator's state, and that the policy does not see: a date, a site, a cohort."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qmmr_torch.data.arrays import as_tensor
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.observations import space_of
from qmmr_torch.data.readers.options import Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.times import holds_times, read_times
from qmmr_torch.data.readers.variables import Variable, joined, read_variable
from qmmr_torch.data.reading import Column


@dataclass(frozen=True)
class Covariates:
    """The columns, and the fields of `Episodes` that hold them."""

    variables: list[Variable] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)


def read_covariates(table: Table, roles: Roles) -> Covariates:
    """Read them like the observation's columns, except that times run from 0 for the first to 1 for the last."""
    variables = [_variable(Cells(table, name), roles) for name in roles.get("covariate", ())]
    if not variables:
        return Covariates()
    values = joined(variables, bare=False).astype(np.float64)
    # Days and counters are quantities, however few there are.
    amounts = [each.name for each in variables if each.column.kind == "times" or each.name in roles.get("time", ())]
    space = space_of(variables, [], values.shape[1:], roles | {"continuous": [*roles.get("continuous", ()), *amounts]})
    return Covariates(variables, {"covariates": as_tensor(values, space), "covariate_space": space})


def _variable(cells: Cells, roles: Roles) -> Variable:
    if cells.name in roles.get("categorical", ()) or not holds_times(cells):
        return read_variable("covariate", roles, cells)[0]
    # Where days or months could come first, the reading with the shorter span has no jumps of a month.
    times = min(read_times(cells), key=np.ptp)
    return Variable(Column(cells.name, "covariate", "times"), (times - times.min()) / max(np.ptp(times), 1))
