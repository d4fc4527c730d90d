"""Argument checks, optional imports, type names and shared phrases."""
