_target_: qmmr_torch.Neural
units: 216
trained_units: 24
training_steps: 3
value_network: true  # false: the quick class, without a learned model or a value network
action_features: null  # a .npy file [actions, d], so that similar actions share what the logs show
body: null  # the import path of an nn.Module
