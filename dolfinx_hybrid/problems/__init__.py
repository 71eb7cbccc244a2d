"""What to solve."""
