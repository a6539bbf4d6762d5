_target_: qmmr_torch.Exact
penalty: 0.0
budget: null
