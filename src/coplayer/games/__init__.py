"""The Game contract, the built-in games, and the way compiled code steps any game."""
