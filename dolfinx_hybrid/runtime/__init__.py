"""Share, time and resume the work of an analysis."""
