_target_: qmmr_torch.NoRegretFunctions
budget: 10.0
steps: 1000
