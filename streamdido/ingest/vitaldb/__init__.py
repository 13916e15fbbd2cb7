"""The VitalDB open dataset: downloads and their cache."""
