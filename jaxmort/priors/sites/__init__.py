"""Priors that are written as NumPyro functions. NumPyro is imported only when one is run."""
