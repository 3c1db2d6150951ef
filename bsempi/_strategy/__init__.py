"""Solvers that are made of other solvers, and the plan that chooses among them."""
