_target_: qmmr_torch.policies.PerRow
probabilities: null  # a .npy file, [logged steps, actions]; by default the columns data.columns.target_prob
epsilon_greedy: 0.0
