"""The distribution operator: computes a range for each node, proves it and publishes it."""
