"""Working through stored recordings: sources to windows, in parallel, and results to files."""
