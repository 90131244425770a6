"""The rivals of one stationary process: transforms, pieces and directions."""
