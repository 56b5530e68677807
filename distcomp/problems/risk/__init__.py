"""Risks of the rows' losses: the one problem class behind most models, and its parts."""
