_target_: qmmr_torch.Neural
units: 320
trained_units: 32
training_steps: 6
body: null  # the import path of an nn.Module
