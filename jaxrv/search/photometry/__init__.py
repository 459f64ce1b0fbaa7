"""What light curves add to a search: their noise, the planets that transit, and probes of those."""
