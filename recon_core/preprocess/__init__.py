"""From frames as sent to clean views on an upright detector."""
