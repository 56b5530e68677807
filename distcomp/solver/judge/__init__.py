"""The tests that every method is held to: for stationarity, infeasibility and unboundedness.

A quadratic model is built around the exact gradient. Its predicted reduction estimates the gap to
the optimum, whatever the scales of the variables and of the objective. `challenge/` tests that
estimate where it is in doubt, and `bound.py` proves a bound on the gap where one can be had.
"""
