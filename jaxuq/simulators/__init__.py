"""Runs the simulator: commands, their decks and results, workers and executors."""
