"""The live DSO's ranges as import and export limits, over CSIP-AUS. See docs/csip.md."""
