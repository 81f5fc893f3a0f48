"""The particle filter over the state, the type and the histories of the others."""
