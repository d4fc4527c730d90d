"""From checked data to estimates and their uncertainty."""
