"""A robot that crosses a crowd, in which each pedestrian walks to a goal of its own."""
