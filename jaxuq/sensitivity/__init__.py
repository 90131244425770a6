"""Which inputs drive the variance of an output, or its failure."""
