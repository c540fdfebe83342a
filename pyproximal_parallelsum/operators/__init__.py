"""PyLops operators, and the vector and operator handling under the solvers. The top-level package exports them."""
