"""One-call models: each builds a problem and picks a solver. The top-level package exports them."""
