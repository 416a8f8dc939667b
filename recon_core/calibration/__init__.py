"""Geometry that is found from the scan itself."""
