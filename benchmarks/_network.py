"""Processes on one Linux machine, each in a network namespace of its own, joined by slow links.

Each has a TUN device whose other end this process holds, so the machine's own network is not
touched. Packets are relayed here because many kernels lack netem, and since the switches that run
in user space spend more CPU on their small frames than the processes under test would get.
"""

import fcntl
import heapq
import itertools
import os
import select
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from experiments.harness import processes

_UNSHARE = ["unshare", "--user", "--map-root-user", "--net"]
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_DEVICE, _PACKET_BYTES, _QUEUED_PACKETS = "link0", 16_000, 10_000
_DESTINATION = slice(16, 20)
_POLL_SECONDS = 0.2


class Link(NamedTuple):
    """From one host to another; each host can send and receive at this rate at once."""

    seconds: float
    bits_per_second: float


def address(index: int) -> str:
    return f"10.0.0.{index + 1}"


def run(command: Callable[[int], Sequence[str]], count: int, link: Link) -> None:
    """Runs `command(index)` on each of `count` hosts, until all end or one fails."""
    children, devices = [], []
    try:
        for index in range(count):
            ours, theirs = socket.socketpair()
            with ours:
                with theirs:
                    host = [sys.executable, "-m", __name__, str(theirs.fileno()), address(index)]
                    children.append(
                        subprocess.Popen(
                            [*_UNSHARE, *host, *command(index)],
                            pass_fds=[theirs.fileno()],
                            env=processes.local_environment(),
                        )
                    )
                if not (received := socket.recv_fds(ours, 1, 1)[1]):
                    raise RuntimeError("This needs Linux namespaces, `ip`, and /dev/net/tun.")
            devices += received
        _relay(devices, link, lambda: _are_running(children))
    finally:
        for child in children:
            child.kill()
            child.wait()
        for device in devices:
            os.close(device)


def _are_running(children: list[subprocess.Popen]) -> bool:
    codes = [child.poll() for child in children]
    if any(codes):
        raise RuntimeError(f"A host failed: the exit codes are {codes}.")
    return None in codes


def _relay(devices: list[int], link: Link, goes_on: Callable[[], bool]) -> None:
    routes = {socket.inet_aton(address(index)): device for index, device in enumerate(devices)}
    sending, receiving = dict.fromkeys(devices, 0.0), dict.fromkeys(devices, 0.0)
    in_flight: list[tuple[float, int, int, bytes]] = []
    order, next_poll = itertools.count(), 0.0
    while True:
        if (now := time.monotonic()) > next_poll:
            if not goes_on():
                return
            next_poll = now + _POLL_SECONDS
        while in_flight and in_flight[0][0] <= now:
            os.write(*heapq.heappop(in_flight)[2:])
        wait = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else _POLL_SECONDS
        for source in select.select(devices, [], [], wait)[0]:
            packet = os.read(source, _PACKET_BYTES)
            if packet[0] >> 4 != 4 or (target := routes.get(packet[_DESTINATION])) is None:
                continue
            duration = 8 * len(packet) / link.bits_per_second
            leaves = max(sending[source], time.monotonic())
            sending[source] = leaves + duration
            receiving[target] = max(receiving[target], leaves + link.seconds) + duration
            heapq.heappush(in_flight, (receiving[target], next(order), target, packet))


def _become_host(channel: int, own_address: str, command: list[str]) -> None:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", _DEVICE.encode(), _TUN_WITHOUT_HEADER))
    for arguments in (
        "link set lo up",
        f"address add {own_address}/24 dev {_DEVICE}",
        f"link set {_DEVICE} up mtu {_PACKET_BYTES} txqueuelen {_QUEUED_PACKETS}",
    ):
        subprocess.run(["ip", *arguments.split()], check=True)
    with socket.socket(fileno=channel) as parent:
        socket.send_fds(parent, [b"."], [device])
    os.execv(command[0], command)


if __name__ == "__main__":
    _become_host(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
