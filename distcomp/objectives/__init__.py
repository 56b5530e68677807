"""A problem as a chain of levels, and fused forms of the common ones."""
