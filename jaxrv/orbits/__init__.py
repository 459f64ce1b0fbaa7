"""Kepler's equation, the velocity curve, conventions and masses."""
