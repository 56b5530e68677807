"""The default method, proximal Newton, and the method of multipliers built on it."""
