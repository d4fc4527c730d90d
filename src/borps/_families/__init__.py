"""One likelihood and its parameters in each file."""
