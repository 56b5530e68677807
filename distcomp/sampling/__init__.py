"""Counted access to the rows, and estimates from samples of them."""
