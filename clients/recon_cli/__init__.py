"""The `liverecon` command. It has no public Python names."""
