"""What is to be minimised: the chain of levels, the region, and the ready-made forms."""
