"""Turn forms into matrices."""
