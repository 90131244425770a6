"""Learning criteria, and the scoring of large pools of candidates."""
