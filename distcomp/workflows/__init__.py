"""What is built on solves: comparisons, frontiers, scores and saved models."""
