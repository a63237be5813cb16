"""The signal that the aggregator replays. docs/signals.md gives the formats and the options."""

from aggregator.signals.settings import SignalSettings

__all__ = ["SignalSettings"]
