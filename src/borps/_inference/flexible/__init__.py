"""The flexible form: its added columns, its priors, and the test of a pure shift."""
