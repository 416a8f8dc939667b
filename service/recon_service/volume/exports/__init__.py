"""A volume in the formats that other programs read."""
