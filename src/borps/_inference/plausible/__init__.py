"""Slopes from the expected check loss, and plausible values drawn within the levels."""
