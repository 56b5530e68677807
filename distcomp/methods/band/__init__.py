"""The method for CVaR, EVaR, MAD and the worst loss."""
