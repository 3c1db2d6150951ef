"""Ω in real coordinates: stored, or applied by the host."""
