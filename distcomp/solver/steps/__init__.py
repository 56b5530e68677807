"""The convex problem of one step, for each kind of model."""
