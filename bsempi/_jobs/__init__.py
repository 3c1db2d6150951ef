"""Batch jobs: YAML, checkpoints and output."""
