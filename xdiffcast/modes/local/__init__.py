"""One model shared by all points of a periodic field: a learnt equation, a flexible correction, and noise."""
