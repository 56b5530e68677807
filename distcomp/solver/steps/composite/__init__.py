"""The prox-linear step, under a convex outer function."""
