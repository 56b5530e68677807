"""Passes over rows whose loss depends on one linear score, compiled by Numba."""
