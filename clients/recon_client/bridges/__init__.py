"""Other systems' protocols: where frames come from, and where volumes go."""
