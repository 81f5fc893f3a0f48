"""A belief joined to a search, for each kind of game."""
