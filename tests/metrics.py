"""Reads a server's metrics as Prometheus would."""

import urllib.request

from prometheus_client.parser import text_string_to_metric_families


def scrape(address):
    """Samples by `name/label value/...`, with the labels in the order of their names."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics", timeout=60) as response:
        text = response.read().decode()
    return {
        "/".join([name.removeprefix("bitmend_"), *(labels[key] for key in sorted(labels))]): value
        for family in text_string_to_metric_families(text)
        for name, labels, value, *_ in family.samples
    }
