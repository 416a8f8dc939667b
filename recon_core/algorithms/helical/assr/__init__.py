"""Single-slice rebinning onto tilted planes."""
