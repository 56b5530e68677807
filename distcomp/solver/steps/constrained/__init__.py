"""The step under constraints and limits."""
