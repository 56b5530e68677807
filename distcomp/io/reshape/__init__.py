"""Stage 5: arrive at a row for each date and a column for each asset."""
