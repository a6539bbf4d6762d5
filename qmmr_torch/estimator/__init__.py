"""One run: its request, Algorithm 1, the automatic choice, pooling and checkpoints."""
