"""Backprojection, behind protocols. Only this package knows how voxels and views lie in memory."""
