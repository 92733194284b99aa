"""Starts the processes of one JAX program on this machine, and joins a process to the others."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import jax

LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.05


def free_address() -> str:
    with socket.create_server((LOOPBACK, 0)) as server:
        return f"{LOOPBACK}:{server.getsockname()[1]}"


def local_environment() -> dict[str, str]:
    """On CPU, since each process would claim every GPU, and with no proxy in between."""
    kept = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    return kept | {"JAX_PLATFORMS": "cpu"}


def launch(command: Sequence[str], count: int) -> int:
    """Runs `count` copies of a command, ends all when one fails, and returns an exit code."""
    address, children = free_address(), []
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        for index in range(count):
            flags = [f"--coordinator={address}", f"--process-id={index}"]
            children.append(subprocess.Popen([*command, *flags], env=local_environment()))
        while True:
            codes = [child.poll() for child in children]
            if failed := [f"process {i} (code {code})" for i, code in enumerate(codes) if code]:
                print(f"Stopping all after the failure of {', '.join(failed)}.", file=sys.stderr)
                return 1
            if None not in codes:
                return 0
            time.sleep(_POLL_SECONDS)
    finally:
        signal.signal(signal.SIGTERM, previous)
        for child in children:
            child.kill()
            child.wait()


def join(coordinator: str | None, count: int | None, index: int | None, timeout: int) -> None:
    """Connects to the others. With no coordinator, JAX asks Slurm or the pod for the settings."""
    # That service would swallow SIGTERM, which is how schedulers and `kill` end a process.
    jax.config.update("jax_enable_preemption_service", False)
    # In JAX 0.12, CPU processes wait for each other forever if their programs name other sources.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if coordinator is None:
        jax.distributed.initialize(heartbeat_timeout_seconds=timeout)
        return
    is_local = coordinator.startswith(f"{LOOPBACK}:")
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if is_local else None,
        heartbeat_timeout_seconds=timeout,
    )
    if is_local:
        send_collectives_from(LOOPBACK)


def send_collectives_from(address: str) -> None:
    """They would listen at the address of the host's name, and JAX has no public setting."""
    from jax._src import distributed, xla_bridge
    from jaxlib import _jax

    client = distributed.global_state.client
    collectives = _jax.make_gloo_tcp_collectives(client, hostname=address)
    xla_bridge.register_backend_factory(
        "cpu", lambda: xla_bridge.make_cpu_client(collectives), fail_quietly=False
    )


def abandon(message: str) -> NoReturn:
    """Ends this process now. An ordinary exit would wait for the others, which wait for it."""
    sys.stdout.flush()
    print(message, file=sys.stderr, flush=True)
    os._exit(1)
