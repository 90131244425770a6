"""The questions that can be asked of a model, each written once."""
