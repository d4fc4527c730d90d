"""Measure bias and coverage, and rerun the BORPS paper's study. See docs/validation.md."""
