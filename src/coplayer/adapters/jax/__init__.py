"""Environments and networks that are written in JAX. Only `game`, `policy` and `values` can be imported without it."""
