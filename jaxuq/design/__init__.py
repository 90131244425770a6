"""Design spaces, the search for the best design, and Pareto fronts."""
