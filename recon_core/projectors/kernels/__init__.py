"""The compiled loops of the back ends."""
