"""Intercept: its rules, and its scripted chasers and runners."""
