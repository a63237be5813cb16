"""Signals and strategies. The aggregator broadcasts P_ref, and knows no grid data."""

from aggregator.strategy import Delivery, NodeOffer, Step, Strategy

__all__ = ["Delivery", "NodeOffer", "Step", "Strategy"]
