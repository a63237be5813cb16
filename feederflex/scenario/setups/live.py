"""The inputs of a live DSO."""

import json
import logging
from functools import cached_property
from hashlib import sha256

from der_agent.pacing import usual_release
from dso.capacities import Capacities
from dso.live import LiveSetup
from dso.store import ForecastUsed, Inputs, Site, Store
from feederflex.scenario.files import file_digests
from feederflex.scenario.forecast import Forecast
from feederflex.scenario.settings import Scenario
from feederflex.scenario.setups.fleet import agent_settings
from feederflex.scenario.setups.nodes import Nodes
from feederflex.scenario.study import Study
from feederflex_base import FeederflexError, InputError
from protocol.messages import Plan
from protocol.parts import Curve
from protocol.timing import Timing

_OF_THE_FORECAST = {"profile", "profile_start_s", "profile_step_s"}

log = logging.getLogger(__name__)


def live_setup(scenario: Scenario, study: Study) -> LiveSetup:
    nodes, source = Nodes(scenario, study), StudySource(study)
    timing = Timing.live(scenario.live_step_s, study.settings.interval_s)
    plan = Plan(
        nodes=nodes.describe(),
        curve=Curve(**{name: getattr(study.reactive, name) for name in Curve.model_fields}),
        signals={name: signal.title for name, signal in scenario.signals.items()},
        network=study.network.name,
    )
    source.check()
    ramps = filter(None, (getattr(device, "ramp_mw_per_s", None) for device in scenario.device))
    release = usual_release(agent_settings(scenario), timing, ramps)
    lane, scheme = scenario.lanes[0].name, study.settings.reactive
    return LiveSetup(source, plan, lane, timing, scheme, release, nodes.owners(), nodes.label_of)


class StudySource:
    """Ranges from a study and its forecast. The same loads are computed once."""

    def __init__(self, study: Study, sites: tuple[Site, ...] = ()) -> None:
        self._study, self._sites, settings = study, sites, study.settings
        self._forecast = Forecast(study.network, settings) if settings.profile else None
        self._files = file_digests(settings)
        self._known: dict[object, Capacities | str] = {}
        """By the loads. A text says why they allow no ranges."""
        self._latest: Capacities | None = None

    @cached_property
    def basis(self) -> str:
        """Files count by their content, so that a folder can move."""
        settings = self._study.settings
        stated = settings.model_dump(exclude=_OF_THE_FORECAST, exclude_defaults=True)
        for path, digest in self._files.items():
            for key in {"network", "der"} & stated.keys():
                if isinstance(stated[key], str):
                    stated[key] = stated[key].replace(path, digest)
        text = json.dumps([stated, sorted(self._files.values())], sort_keys=True)
        return sha256(text.encode()).hexdigest()

    def check(self) -> None:
        """Refuse at the start what no later forecast can mend."""
        if self._forecast:
            self._study.reduction.feeder()
            self._study.require_no_history()
        elif not (capacities := self._ranges(None, self._study)).certified:
            raise InputError(f"a live DSO issues only certified ranges, but {capacities.notes[-1]}")

    def compute(self, from_s: float, since_s: float, store: Store) -> tuple[Capacities, Inputs]:
        settings, forecast, used = self._study.settings, self._forecast, None
        if forecast is None:
            capacities = self._ranges(None, self._study)
        else:
            profile = forecast.at(from_s, from_s + settings.interval_s, since_s)
            loads = forecast.digest, profile.rows_between(0.0, settings.interval_s)
            capacities = self._ranges(loads, self._study.with_profile(profile))
            used = ForecastUsed(name=forecast.name, start_s=profile.start_s, sha256=forecast.digest)
            if forecast.content is not None and capacities.certified:
                store.keep_forecast(forecast.name, forecast.content)
        stated = settings.model_dump(exclude_none=True)
        return capacities, Inputs(
            settings=stated, files=self._files, basis=self.basis, forecast=used, sites=self._sites
        )

    def _ranges(self, loads: object, study: Study) -> Capacities:
        if loads not in self._known:
            if len(self._known) >= 8:
                del self._known[next(iter(self._known))]
            try:
                capacities = study.capacities(0, self._latest)
            except FeederflexError as error:
                self._known[loads] = str(error)
            else:
                for note in capacities.notes if capacities.certified else ():
                    if not self._latest or note not in self._latest.notes:
                        log.warning("%s", note)
                self._known[loads] = self._latest = capacities
        if isinstance(known := self._known[loads], str):
            raise InputError(known)
        return known
