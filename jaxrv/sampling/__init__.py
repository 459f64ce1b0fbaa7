"""Samplers for any log-density. Nothing here knows of planets."""
