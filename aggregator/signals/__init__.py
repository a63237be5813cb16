"""The signal that the aggregator replays. docs/signals.md gives the formats and the options.

numpy and the readers load only once a signal is asked for, so that the settings import quickly.
"""

from aggregator.signals.settings import SignalSettings
from aggregator.signals.signal import Signal, load_signal

__all__ = ["Signal", "SignalSettings", "load_signal"]
