"""The reconstruction service. It is run by `liverecon serve`, and has no public Python names."""
