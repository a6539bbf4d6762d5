"""All that estimates Q: the backward regression, the dynamics model and the value network."""
