"""Hydra configuration, shipped as qmmr_torch.conf."""
