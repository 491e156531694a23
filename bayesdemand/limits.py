"""Sizes past which a request is refused at once, set well above real use."""

MAX_GOODS = 60
MAX_TERMS = 2_000
MAX_DRAWS = 1_000_000
MAX_CHAINS = 64
MAX_REPLICATES = 100_000
# Draws times rows (or times values) held in memory: 4 GB of doubles.
MAX_CELLS = 500_000_000
