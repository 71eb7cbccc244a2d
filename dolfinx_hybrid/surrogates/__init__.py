"""Regressors on plain arrays. Nothing here needs DOLFINx or MPI."""
