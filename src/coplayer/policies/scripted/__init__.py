"""Rule-based types for the built-in games."""
