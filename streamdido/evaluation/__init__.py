"""Accuracy beside baselines: protocols, agreement statistics and the report."""
