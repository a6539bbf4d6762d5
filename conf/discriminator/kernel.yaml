_target_: qmmr_torch.Kernel
bandwidth: 1.0
rank: 256
radius: null
