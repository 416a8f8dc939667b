"""What turns a journal into a volume, and keeps that going."""
