"""Questions put to estimates, answered as tables."""
