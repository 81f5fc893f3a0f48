"""Compiled inference for the recurrent network, and PyTorch and ONNX models as policies."""
