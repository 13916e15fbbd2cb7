"""Prometheus metrics. No label holds a bed or a code, so their number is bounded."""

from collections.abc import Iterator

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamdido.live.service import Service


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service, self._registry = service, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    async def get(self, request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(self._registry), headers=headers)

    def collect(self) -> Iterator[Metric]:
        service, ward = self._service, self._service.ward
        dropped = {"late": 0, **(ward.dropped + service.senders.dropped)}
        yield CounterMetricFamily(
            "streamdido_samples_taken", "Samples put in a window.", ward.taken
        )
        for name, text, labels, counts in (
            ("samples_dropped", "Samples not used.", ["reason"], dropped),
            ("messages", "Messages received.", ["feed", "outcome"], service.senders.messages),
            ("windows", "Windows closed.", ["status"], ward.statuses),
        ):
            counter = CounterMetricFamily(f"streamdido_{name}", text, labels=labels)
            for key, count in counts.items():
                counter.add_metric([key] if isinstance(key, str) else key, count)
            yield counter
        recent = ward.state.accuracy.figures()
        for name, text, value in (
            ("healthy", "1 while the store can be written.", not service.fault),
            ("beds", "Beds with a stay in progress.", len(ward.beds)),
            ("lag_seconds", "How long stored data has waited to be windowed.", service.lag),
            ("scored_windows", "Recent windows with a prediction and a CO.", recent["windows"]),
            ("rmse", "RMSE of the mean on those, in L/min.", recent["rmse"]),
            (
                "rmse_of_last_co",
                "RMSE of repeating the last CO on those.",
                recent["rmse_of_last_co"],
            ),
            ("coverage", "Share of those within the 90% interval.", recent["coverage"]),
        ):
            yield GaugeMetricFamily(
                f"streamdido_{name}", text, float("nan") if value is None else value
            )
