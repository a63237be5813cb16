"""The aggregator: replays a signal through a strategy and broadcasts P_ref."""
