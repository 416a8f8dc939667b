"""Where the source went: angles, table positions, and the gaps in them."""
