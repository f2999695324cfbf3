"""The outlook as one page: what goes into it, its figures, and its template."""
