"""Training populations of networks. PyTorch is imported only when a run starts."""
