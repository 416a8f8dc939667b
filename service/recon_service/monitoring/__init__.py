"""Counters, and word of changes, for whoever watches."""
