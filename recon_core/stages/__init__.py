"""The steps that algorithms are composed of."""
