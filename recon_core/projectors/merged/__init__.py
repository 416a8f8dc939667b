"""The back end that merges neighboring views, where an error bound allows it. `kernels/merging.py` has the method."""
