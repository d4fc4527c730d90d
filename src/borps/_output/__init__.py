"""Printed results, HTML, plots and ArviZ."""
