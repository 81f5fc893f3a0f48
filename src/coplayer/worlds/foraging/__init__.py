"""Level-based foraging: agents add up their levels to load food."""
