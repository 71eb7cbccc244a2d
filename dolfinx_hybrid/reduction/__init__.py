"""Project a problem's equations on a small basis."""
