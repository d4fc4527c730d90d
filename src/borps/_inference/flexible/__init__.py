"""The flexible form: its added columns, its priors, its mode, and the test of a pure shift."""
