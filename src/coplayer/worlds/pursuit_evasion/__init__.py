"""Pursuit-evasion: its rules, its scripted runners and its trained population."""
