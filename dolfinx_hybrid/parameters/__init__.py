"""What is uncertain: variables and fields that stand in UFL forms."""
