"""Environments that change in place, as games: their copies, their states, and the trials of both."""
