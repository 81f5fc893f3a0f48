"""OpenSpiel's games, its policies and bots as types, and a planner as one of its bots. Tested with release 2.0.2."""
