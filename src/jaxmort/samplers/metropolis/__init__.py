"""Metropolis-within-Gibbs: the steps that make up the samplers of Czado et al. (2005) and Wong (2017)."""
