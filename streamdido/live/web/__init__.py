"""Routes, who may use them, and the ward page."""
