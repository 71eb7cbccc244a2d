"""Evaluate samples to a tolerance, on a full or a reduced model."""
