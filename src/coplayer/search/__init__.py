"""The tree and the search."""
