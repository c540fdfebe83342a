"""ProxOperator classes for pyproximal's solvers and ours. The top-level package exports them."""
