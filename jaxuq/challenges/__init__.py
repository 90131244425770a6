"""Runs that test the model before a study may stop."""
