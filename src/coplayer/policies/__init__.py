"""The contracts that a policy implements."""
