"""Runs workers as Ray actors, one to a slab. Only `cluster` may be imported before Ray is connected."""
