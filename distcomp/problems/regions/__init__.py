"""Where `x` may lie: limits that need no pass over the rows."""
