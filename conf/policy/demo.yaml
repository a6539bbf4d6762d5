# The demo task's own policy. Elsewhere, a logging policy left at this default is uniform.
epsilon_greedy: 0.0
