"""Hanabi, and six rule-based partners: ordinary classes, which `jit` compiles."""
