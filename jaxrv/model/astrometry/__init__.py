"""Astrometry as one observation: proper motions, Gaia's epochs and images."""
