"""The catalogue: each signal's unit, range, track names and codes."""
