_target_: qmmr_torch.ProjectedGradient
penalty: auto
budget: 20.0
steps: 6
