"""Files, locks, worker processes, deadlines, checks and statistics. Nothing here knows of games."""
