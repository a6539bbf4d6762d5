"""Dynamics that can be fitted, stepped and saved, and one rollout for any of them."""
