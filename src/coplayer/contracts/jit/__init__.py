"""`cp.jit`: kernels for the model, translated from the methods of an ordinary game or policy."""
