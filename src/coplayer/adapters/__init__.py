"""Bridges to formats and libraries of other projects."""
