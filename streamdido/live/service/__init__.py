"""Between the feeds and the ward: storing events, applying them, and timing silences."""
