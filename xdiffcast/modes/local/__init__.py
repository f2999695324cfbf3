"""One patch model shared by all points of a periodic field. Plain arrays only."""
