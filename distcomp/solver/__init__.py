"""What all methods are made of, and the judge of their results."""
