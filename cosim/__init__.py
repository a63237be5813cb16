"""The front door: command line, scenario, launcher, results, report and dashboard."""
