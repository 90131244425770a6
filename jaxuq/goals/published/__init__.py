"""The papers' own learning functions and stops, which a goal's `method` can name."""
