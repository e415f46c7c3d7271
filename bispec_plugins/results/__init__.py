"""What all results share: their provenance, their tables and files, and their figures."""
