"""The contracts that a game implements."""
