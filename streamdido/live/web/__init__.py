"""The HTTP routes, and the ward page."""
