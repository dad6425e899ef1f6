"""Counts and times over the daemon's life, for `status` and for Prometheus."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import prometheus_client as prometheus

from acqd.errors import InputError
from acqd.protocol.records import StageTiming, State


@dataclass
class _Stage:
    count: int = 0
    total_s: float = 0.0
    last_s: float = 0.0
    worst_s: float = 0.0


class Metrics:
    def __init__(self) -> None:
        self._stages: dict[str, _Stage] = {}
        self._registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        self.frames = prometheus.Counter(
            "acqd_frames", "Frames that reached each stage.", ["stage"], registry=registry
        )
        self.losses = prometheus.Counter(
            "acqd_frames_lost", "Frames acquired and not stored.", ["cause"], registry=registry
        )
        self.state = prometheus.Enum(
            "acqd_state", "The daemon's state.", states=[*map(str, State)], registry=registry
        )
        self._seconds = prometheus.Histogram(
            "acqd_stage_seconds", "Time that a frame takes.", ["stage"], registry=registry
        )
        for stage in ("acquired", "stored", "flagged", "decoded", "failed"):
            self.frames.labels(stage)
        for cause in ("disk_too_slow", "write_failed"):
            self.losses.labels(cause)

    def gauge(self, name: str, meaning: str, value: Callable[[], float]) -> None:
        prometheus.Gauge(name, meaning, registry=self._registry).set_function(value)

    def observe(self, name: str, seconds: float) -> None:
        self._seconds.labels(name).observe(seconds)
        stage = self._stages.setdefault(name, _Stage())
        stage.count += 1
        stage.total_s += seconds
        stage.last_s, stage.worst_s = seconds, max(stage.worst_s, seconds)

    def timing(self) -> dict[str, StageTiming]:
        return {
            name: {"last_s": s.last_s, "mean_s": s.total_s / s.count, "worst_s": s.worst_s}
            for name, s in self._stages.items()
        }

    @contextmanager
    def serve(self, port: int) -> Iterator[str]:
        """Serve on loopback. Yields the address."""
        try:
            server, _ = prometheus.start_http_server(port, "127.0.0.1", self._registry)
        except OSError as error:
            raise InputError(f"cannot serve metrics on port {port}: {error.strerror}") from error
        try:
            yield f"http://127.0.0.1:{server.server_port}/metrics"
        finally:
            server.shutdown()
            server.server_close()
