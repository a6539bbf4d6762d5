# Loading this file runs code from it.
_target_: qmmr_torch.policies.d3rlpy.load_algorithm
path: ???  # the .d3 file that algorithm.save(path) writes
epsilon_greedy: 0.0
