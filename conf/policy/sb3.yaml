# Loading these files runs code from them.
_target_: qmmr_torch.policies.StableBaselines
model: ???  # a .zip file
deterministic: false
vec_normalize: null  # the file of VecNormalize's statistics
epsilon_greedy: 0.0
