"""Model files, and users' tables."""
