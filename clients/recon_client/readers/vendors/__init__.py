"""One module for each format that describes a scan."""
