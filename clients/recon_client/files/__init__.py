"""Scans stored as files."""
