"""The Policy contract, the recurrent network, scripted policies and the history cache."""
