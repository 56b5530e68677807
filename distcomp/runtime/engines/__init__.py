"""Where the rows live: exact results over all shards, and sampled rows."""
