"""The route for any problem: a splitting solver, whose result the method of multipliers checks."""
