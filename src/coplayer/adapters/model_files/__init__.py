"""Reading .pomdp and .dpomdp files."""
