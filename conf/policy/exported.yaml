# Loading this file can run code from it.
_target_: qmmr_torch.policies.Exported
path: ???  # a file of torch.export.save
returns: ???  # probabilities, logits or actions
epsilon_greedy: 0.0
