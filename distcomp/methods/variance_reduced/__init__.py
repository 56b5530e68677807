"""Methods whose mini-batch estimates are corrected by a snapshot or a table."""
