_target_: qmmr_torch.NoRegretWeights
budget: 10.0
steps: 1000
