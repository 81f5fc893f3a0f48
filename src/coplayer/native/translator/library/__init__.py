"""The compiled forms of Python's and NumPy's functions.

A `primitive` writes code. Any other function here is itself translated, and its indices are not checked.
"""
