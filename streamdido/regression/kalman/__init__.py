"""DIDO regression in logarithms, around barycenters that a Kalman filter tracks."""
