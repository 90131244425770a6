"""The fitted surrogate as users and goals see it."""
