"""Real episodes, and statistics over many of them."""
