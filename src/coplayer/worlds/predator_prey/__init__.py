"""Predator-prey: its rules, its scripted hunters and its trained populations."""
