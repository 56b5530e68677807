"""Metrics, preconditioners and linear systems."""
