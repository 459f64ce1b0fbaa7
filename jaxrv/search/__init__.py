"""Periodograms, starting points, wells and verdicts."""
