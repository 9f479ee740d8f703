"""Ways to compute a Newton step, one to a file."""
