"""The feeder: readers, bundled networks, the per-unit model and its power flow."""
