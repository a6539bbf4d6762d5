_target_: qmmr_torch.policies.Uniform
epsilon_greedy: 0.0
