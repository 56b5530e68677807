"""Cone programs, for Clarabel."""
