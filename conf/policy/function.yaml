_target_: qmmr_torch.policies.Function
function: ???  # an import path
returns: ???  # probabilities, logits or actions
numpy: false
epsilon_greedy: 0.0
