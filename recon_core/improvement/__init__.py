"""What further readings of a finished scan add: refinement, less metal, and the beam's hardening found."""
