"""One module for each layout of HDF5 file."""
