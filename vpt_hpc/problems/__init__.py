"""What is solved at each point, on vectors of any representation."""
