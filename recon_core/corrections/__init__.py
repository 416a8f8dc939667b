"""From frames as sent to clean views on an upright detector, one small stage to a module."""
