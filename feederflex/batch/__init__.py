"""Ranges for many feeders.

    table ──> runner ──> executors: threads here, or a Dask cluster's
                │            └──> processes: one for each thread ──> worker: one feeder at a time
                └──> folder

Neither the command nor a Dask worker computes a feeder itself, so no feeder can crash them.
"""
