"""Failure events, and the estimators of their probability."""
