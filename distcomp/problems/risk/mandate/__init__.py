"""Portfolios with limits, trading costs and targets."""
