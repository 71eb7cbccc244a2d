"""Solve assembled systems."""
