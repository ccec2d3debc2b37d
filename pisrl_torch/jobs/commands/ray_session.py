"""Starts Ray for Hydra's launcher, which then finds it running.

Left to itself, Ray listens on every network, and asks the cloud providers' metadata addresses
where it is, even with its usage statistics off.
"""

import os
import signal
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override

LOCAL_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, keeps Ray on the loopback address
}
LOCAL_OPTIONS = {
    "include_dashboard": False,
    "resources": {"TPU": 0},  # or a TPU's kind would be looked up at a metadata address
    "object_store_memory": 80_000_000,  # jobs pass nothing through it
    "_system_config": {"enable_metrics_collection": False},
}


@contextmanager
def ray_session(options: dict[str, Any]) -> Iterator[None]:
    """`options` go to `ray.init`. Without an address, Ray runs on this machine for the block."""
    address = options.get("address") or os.environ.get("RAY_ADDRESS") or "local"
    options, environment = options | {"address": address}, {}
    with tempfile.TemporaryDirectory() as home:
        if address == "local":
            # Ray leaves the metadata addresses alone only if it finds this file in its home.
            Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
            environment = LOCAL_ENVIRONMENT | {"HOME": home, "PYTHONUSERBASE": site.getuserbase()}
            options = LOCAL_OPTIONS | options
        on_sigterm = signal.getsignal(signal.SIGTERM)
        with env_override(environment):
            import ray  # it reads the environment as it is imported

            ray.init(**options)
        signal.signal(signal.SIGTERM, on_sigterm)  # Ray's own would end the jobs unsaved
        try:
            yield
        finally:
            ray.shutdown()
