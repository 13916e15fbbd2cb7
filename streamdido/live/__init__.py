"""The live service: listeners, journal, beds, HTTP API and the ward page."""
