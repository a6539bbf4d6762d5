"""Exact quantities of a known finite MDP: true values, and the population side of Q-MMR (the paper's Section 4)."""

from qmmr_torch.population.bound import RandomDesignBound, random_design_bound
from qmmr_torch.population.matching import Population
from qmmr_torch.population.mdp import FiniteMDP

__all__ = ["FiniteMDP", "Population", "RandomDesignBound", "random_design_bound"]
