"""Convex costs."""

from ._tv import TV

__all__ = ["TV"]
