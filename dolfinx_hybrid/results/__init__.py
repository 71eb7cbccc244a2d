"""Answers as plain arrays. Nothing here needs DOLFINx or MPI."""
