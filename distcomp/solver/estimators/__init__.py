"""Estimates of values and gradients from mini-batches."""
