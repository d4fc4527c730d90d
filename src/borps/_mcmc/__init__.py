"""Chains, their adaptation and their diagnostics."""
