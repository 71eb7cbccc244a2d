"""Prove bounds."""
