"""Judging a new prior: simulation-based calibration, and every check beside a preset."""
