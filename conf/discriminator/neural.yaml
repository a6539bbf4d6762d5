_target_: qmmr_torch.Neural
units: 216
trained_units: 24
training_steps: 3
body: null  # the import path of an nn.Module
