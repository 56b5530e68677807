"""The files that distcomp writes for itself, and what ties a checkpoint to its solve."""
