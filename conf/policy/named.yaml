_target_: qmmr_torch.policies.Named
function: ???  # an import path. It gets the columns by name, and returns labels or {label: probabilities}
memory: null  # more columns and their first values, such as {calls: 0}
remember: null  # an import path. remember(columns, action) gives the memory's next values
epsilon_greedy: 0.0
