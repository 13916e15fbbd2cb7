"""Journal events to records. No I/O, no clock."""
