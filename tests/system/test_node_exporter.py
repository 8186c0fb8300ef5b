"""Prometheus's node exporter reads the EDAC tree as it would read /sys."""

import subprocess
import urllib.request
from contextlib import suppress

from prometheus_client.parser import text_string_to_metric_families

from bitmend.client import Client, MemoryFault
from tests.processes import free_port, stop, wait_until


def scrape(address):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"http://{address}/metrics", timeout=10) as response:
        families = text_string_to_metric_families(response.read().decode())
        return {
            (sample.name, *sample.labels.values()): sample.value
            for family in families
            for sample in family.samples
        }
    return None


def test_injected_errors_reach_the_exporters_metrics(need, serve, tmp_path):
    need("prometheus-node-exporter")
    server, address = serve("--edac-dir", tmp_path), f"127.0.0.1:{free_port()}"
    exporter = subprocess.Popen(
        [
            "prometheus-node-exporter",
            f"--path.sysfs={tmp_path}",
            f"--web.listen-address={address}",
            "--collector.disable-defaults",
            "--collector.edac",
            "--log.level=error",
        ]
    )
    try:
        with Client(server.address) as client:
            for name in ("sound", "failing"):
                client.create_memory(name, 1 << 20)
            before = wait_until(lambda: scrape(address))
            bits = {0: [1], 8: [2], 4096: [70], 8192: [3, 4]}
            client.inject_faults("failing", [MemoryFault(address=a, bits=bits[a]) for a in bits])
            with client.scrub_memory("failing") as scrub:
                list(scrub)
            after = scrape(address)
    finally:
        stop(exporter)

    assert after["node_scrape_collector_success", "edac"] == 1
    assert before["node_edac_correctable_errors_total", "1"] == 0
    assert after["node_edac_correctable_errors_total", "0"] == 0
    assert after["node_edac_correctable_errors_total", "1"] == 3
    assert after["node_edac_uncorrectable_errors_total", "1"] == 1
    assert after["node_edac_csrow_correctable_errors_total", "1", "0"] == 3
    assert after["node_edac_csrow_uncorrectable_errors_total", "1", "0"] == 1
    assert after["node_edac_csrow_correctable_errors_total", "1", "unknown"] == 0
