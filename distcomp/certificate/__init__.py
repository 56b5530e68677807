"""The test of stationarity that every method is held to.

A quadratic model is built around the exact gradient. How far that model can fall estimates the gap
to the optimum, whatever the scales of the variables and of the objective.
"""
