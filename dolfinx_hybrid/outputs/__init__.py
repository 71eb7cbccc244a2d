"""Measure a solution."""
