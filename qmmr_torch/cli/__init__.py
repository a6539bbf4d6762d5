"""The Hydra programs."""
