"""Stage 1: from the bytes of each format to text or to a table."""
