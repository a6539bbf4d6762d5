# By import path, anything that qmmr_torch.evaluate takes: a callable that returns a distribution, a model, an adapter.
object: ???
epsilon_greedy: 0.0
