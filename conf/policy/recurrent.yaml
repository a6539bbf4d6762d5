_target_: qmmr_torch.policies.Recurrent
act: ???  # an import path. act(observations, memory) gives a distribution
start: ???  # the first memory: a list of numbers, or the import path of a tensor
remember: ???  # an import path. remember(memory, observations, actions) gives the next memory
epsilon_greedy: 0.0
