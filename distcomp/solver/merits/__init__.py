"""The functions that a Newton step must lower."""
