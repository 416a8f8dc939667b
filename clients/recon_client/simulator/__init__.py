"""A scanner that takes exact projections of ellipsoids."""
