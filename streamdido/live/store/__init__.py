"""The journal, checkpoints and predictions on disk."""
