"""Preconditioners: maps from residuals to search directions."""
