"""Predictive simulation, life tables and annuities."""
