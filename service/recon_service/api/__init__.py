"""The web application: what every request passes, and its routes."""
