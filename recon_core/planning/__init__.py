"""From a spec to a plan, and from a scan that went otherwise to the next pass."""
