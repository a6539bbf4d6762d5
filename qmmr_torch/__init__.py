"""Off-policy evaluation by recursive reweighting and moment matching (Q-MMR)."""
