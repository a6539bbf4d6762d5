_target_: qmmr_torch.Finite
functions: ???  # a list of import paths, or the import path of a list
