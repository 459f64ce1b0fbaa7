"""Limits, far above real use, past which input is refused at once."""

MOST_BYTES = 64 * 2**20
LEAST_ROWS = 3
MOST_ROWS = 100_000
MOST_LINES = 200_000  # of a table: ten of TESS's sectors have nearly as many
MOST_COLUMNS = 2000
MOST_CELLS = 5_000_000
MOST_INSTRUMENTS = 32
MOST_PLANETS = 12
MOST_DENSE_ROWS = 2000  # for noise whose cost is cubic in the number of rows
LONGEST_BASELINE = 45_000  # days: below the gap between any two usual time systems
