"""DIDO regression in logarithms, around barycenters that a Kalman filter tracks.

The arrays of a subject's state may have leading axes. Then each position along them is a subject
of its own, which is how an evaluation follows a hundred random splits at once.
"""
