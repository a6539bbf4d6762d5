# Change the inner solver with solver@solver.solver=projected_gradient.
defaults:
  - /solver@solver: exact
  - _self_

_target_: qmmr_torch.ImportanceSampled
