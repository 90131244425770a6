"""From users' runs to a model: hyperparameters, candidate models, sparse trends and NUTS."""
