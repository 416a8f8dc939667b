"""Weights and filters that act on one view."""
