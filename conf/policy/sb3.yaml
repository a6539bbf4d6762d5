# Loading these files runs code from them.
_target_: qmmr_torch.policies.StableBaselines
model: ???  # a .zip file
deterministic: false
vec_normalize: null  # the file of VecNormalize's statistics
action_masks: null  # for MaskablePPO: the observation's key or columns that hold the mask; false for none
frame_stack: null  # the frames that VecFrameStack joined; by default it follows from the shapes
epsilon_greedy: 0.0
