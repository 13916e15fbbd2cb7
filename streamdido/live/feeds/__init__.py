"""What monitors and recorders send, as journal events."""
