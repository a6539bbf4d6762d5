_target_: qmmr_torch.Linear
features: ???  # the import path of features(observations, actions)
radius: null
