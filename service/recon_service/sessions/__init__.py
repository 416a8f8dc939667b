"""Scans as the service offers them."""
