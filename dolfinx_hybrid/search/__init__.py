"""Optimise over the box of the intervals."""
