"""Stage 4: say what each column is: numbers, dates, labels, weights or a quote's field."""
