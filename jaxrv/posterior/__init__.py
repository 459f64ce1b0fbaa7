"""What the sampler sees: coordinates, the collapsed likelihood and the density."""
