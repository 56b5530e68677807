"""Derivatives of a user's function, by JAX or torch. Each is imported only when it is named."""
