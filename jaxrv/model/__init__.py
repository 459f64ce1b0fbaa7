"""Priors, coordinates, noise and the likelihood."""
