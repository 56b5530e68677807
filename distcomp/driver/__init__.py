"""The one loop that runs every method, with its checkpoints and comparisons."""
