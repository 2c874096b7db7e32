"""What all solves share: the grid, the plan, the parallel driver, its table, and the result."""
