"""Translating ordinary Python and NumPy into machine code, for `cp.jit`.

The interpreter walks a function's syntax tree. What is known beforehand, such as attributes, globals and shapes, stays
a Python object and is computed at once. Everything else becomes LLVM instructions. Every call is inlined, and every
array lives on the stack, so the code never allocates.
"""
