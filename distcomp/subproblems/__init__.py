"""The convex problems that one step solves."""
