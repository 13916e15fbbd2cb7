"""Whose data it is: beds' messages cut into stays, and each patient's log of CO measurements.

`tracker` cuts the stays, by `rules`. `identity` says when a stay resumes an earlier one, and
`measurements` which COs count. Feeds and saved logs share them. There is no I/O and no wall clock.
"""
