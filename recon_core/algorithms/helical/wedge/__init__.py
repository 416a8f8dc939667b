"""Three-dimensional backprojection of views rebinned to wedges: parallel seen from above, and a fan from the side."""
