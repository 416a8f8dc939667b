"""The volume as OME-Zarr, and planes cut from it."""
