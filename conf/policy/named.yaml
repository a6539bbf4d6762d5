_target_: qmmr_torch.policies.Named
function: ???  # an import path. It gets the columns by name, and returns labels or {label: probabilities}
epsilon_greedy: 0.0
