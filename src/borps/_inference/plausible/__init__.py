"""Quantile regression of plausible values, which a joint model draws within their levels."""
