"""How loops are compiled and run, and interpolation that every layer uses."""
