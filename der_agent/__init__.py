"""The DER agent: the disaggregation rule, its devices and its fail-safe."""
