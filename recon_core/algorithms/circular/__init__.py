"""Algorithms for an orbit in one plane."""
