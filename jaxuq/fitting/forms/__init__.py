"""The alternatives to one stationary process: transforms, pieces and directions."""
