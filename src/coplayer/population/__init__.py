"""Types and their prior, the empirical game, the meta-policy and storage."""
