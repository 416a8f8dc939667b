"""What scanners, the service and clients agree on. Nothing here loads Numba."""
