"""The one judge that every method is held to. `judge.py` gives every status.

A method's model estimates the gap to the optimum. `bound.py` proves a bound on it where one can be
had, and `challenge/` tests the estimate where none can.
"""
