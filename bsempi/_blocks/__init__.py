"""Distributed blocks of vectors, and all communication."""
