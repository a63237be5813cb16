"""The grid simulator: the independent judge of every step, by AC load flow."""
