"""The back end that adds every view to every voxel."""
