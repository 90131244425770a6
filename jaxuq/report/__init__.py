"""The page that `Result.report` writes: one HTML file for a reader who has no Python."""
