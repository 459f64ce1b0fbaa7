"""Observations, and the readers of files."""
