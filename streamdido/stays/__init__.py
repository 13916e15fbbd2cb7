"""Cutting the messages of beds into patient stays, for live feeds and saved logs alike.

`census` is the state machine, and `rules` holds what it asks. There is no I/O and no wall clock.
"""
