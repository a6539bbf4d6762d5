_target_: qmmr_torch.Tabular
