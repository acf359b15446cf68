"""The products that the solvers of `full` ask for: on the master, or as rounds of a scheme."""
