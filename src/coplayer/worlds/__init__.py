"""The built-in games, a folder each, and what they share."""
