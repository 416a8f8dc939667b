"""Algorithms for a helix, at any table speed."""
