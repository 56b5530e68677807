"""Ready-made problems, each built from data in one call."""

from distcomp.models.portfolio import portfolio

__all__ = ["portfolio"]
