"""Driving: its rules, its scripted drivers and its trained population."""
