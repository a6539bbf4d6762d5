# By import path, a class or a function that makes the policy. Add its arguments with +policy.name=value.
_target_: ???
epsilon_greedy: 0.0
