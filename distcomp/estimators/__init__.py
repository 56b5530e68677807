"""Estimates of values, Jacobians and curvature from sampled rows."""
