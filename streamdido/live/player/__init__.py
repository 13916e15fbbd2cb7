"""Playing recordings and simulated beds into a running service."""
