"""Steps of the chain that change nothing. They look for signs that the spec does not describe the data."""
