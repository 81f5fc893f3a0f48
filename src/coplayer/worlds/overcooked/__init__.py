"""Overcooked: two cooks make onion soup."""
