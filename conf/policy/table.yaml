_target_: qmmr_torch.policies.Table
probabilities: ???  # a .npy file, [states, actions]
by_step: false
epsilon_greedy: 0.0
