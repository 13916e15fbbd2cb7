"""Vital Recorder's .vital files."""
