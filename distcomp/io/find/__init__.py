"""Stage 3: find the table and its header among titles, prose and totals."""
