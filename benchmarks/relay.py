"""A bad link on loopback: UDP datagrams from one port to another, dropped, swapped and repeated.

python -m benchmarks.relay FROM_PORT TO_PORT [--loss 0.1] [--swap 0.1] [--repeat 0.1]
"""

import argparse
import random
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress

_HOST = "127.0.0.1"


def impair(
    datagrams: Iterable[bytes], loss: float, swap: float, repeat: float, rng: random.Random
) -> Iterator[bytes]:
    """What gets through. A swapped one comes after the next one."""
    held: list[bytes] = []
    for datagram in datagrams:
        if rng.random() < loss:
            continue
        copies = [datagram] * (1 + (rng.random() < repeat))
        if rng.random() < swap:
            held += copies
        else:
            yield from copies + held
            held = []


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("ports", type=int, nargs=2, metavar="PORT")
    for name in ("loss", "swap", "repeat"):
        parser.add_argument(f"--{name}", type=float, default=0.1, metavar="SHARE")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with socket.socket(type=socket.SOCK_DGRAM) as relay, suppress(KeyboardInterrupt):
        relay.bind((_HOST, args.ports[0]))
        arriving = iter(lambda: relay.recv(1 << 16), None)
        for each in impair(arriving, args.loss, args.swap, args.repeat, random.Random(args.seed)):
            relay.sendto(each, (_HOST, args.ports[1]))


if __name__ == "__main__":
    main()
