"""From a name in the cluster file to an IP address, for dialling and for listening.

Every name is looked up here, by the system's resolver, and gRPC is given the address. Its own
resolver (c-ares) reads only part of the system's configuration, so the two can disagree.
"""

import asyncio
import ipaddress
import logging
import socket
import threading
from concurrent.futures import Future

log = logging.getLogger("rowmesh")

# glibc gives each of up to three name servers 5 s, and goes through them twice.
LOOKUP_SECONDS = 35.0
# For a few round trips: ample across the world, yet short beside a grace period.
CONNECT_SECONDS = 5.0
# The head start of each of a host's addresses over the next, as in RFC 8305.
_STAGGER_SECONDS = 0.25
# What Debian and Ubuntu write beside the machine's own name in /etc/hosts.
_OWN_NAME_ALIAS = "127.0.1.1"


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


async def look_up(host: str) -> list[str]:
    """The host's addresses, in the system's order. Raises socket.gaierror."""
    if _is_ip(host):
        return [host]
    found: Future[list[str]] = Future()
    found.set_running_or_notify_cancel()

    def ask() -> None:
        try:
            entries = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            found.set_result(list(dict.fromkeys(str(entry[4][0]) for entry in entries)))
        except OSError as error:
            found.set_exception(error)

    # A look-up cannot be interrupted. In the loop's pool it would hold up others, and the exit.
    threading.Thread(target=ask, daemon=True).start()
    try:
        return await asyncio.wait_for(asyncio.wrap_future(found), LOOKUP_SECONDS)
    except TimeoutError:
        raise socket.gaierror(socket.EAI_AGAIN, "no name server answered") from None


async def locate(host: str, port: int) -> str:
    """The address to dial: of several, the first that takes a connection. Raises OSError."""
    candidates = await look_up(host)
    if len(candidates) == 1:
        return candidates[0]

    async def attempt(place: int, ip: str) -> str:
        await asyncio.sleep(place * _STAGGER_SECONDS)
        _, writer = await asyncio.wait_for(asyncio.open_connection(ip, port), CONNECT_SECONDS)
        writer.close()
        return ip

    attempts = [asyncio.create_task(attempt(*each)) for each in enumerate(candidates)]
    failures = []
    try:
        for first in asyncio.as_completed(attempts):
            try:
                return await first
            except OSError as error:
                failures.append(error)
    finally:
        for task in attempts:
            task.cancel()
        await asyncio.gather(*attempts, return_exceptions=True)
    raise failures[-1]


async def listening_host(host: str, *, may_widen: bool) -> str:
    """The host on which to listen, for a peer that the others dial at `host`.

    A machine often knows its own name as a loopback address, which the others cannot reach.
    """
    if _is_ip(host) or host.rpartition(".")[2] == "localhost":
        return host
    try:
        found = await look_up(host)
    except OSError:
        return host
    if not all(ipaddress.ip_address(ip).is_loopback for ip in found):
        return host
    own = host.partition(".")[0] == socket.gethostname().lower().partition(".")[0]
    widen = may_widen and (own or _OWN_NAME_ALIAS in found)
    log.log(
        logging.INFO if widen else logging.WARNING,
        "%s is %s on this host, which no other host can reach: %s",
        host,
        found[0],
        "listening on every interface instead" if widen else "if they must, give --listen",
    )
    return "::" if widen else host  # gRPC takes this for IPv4 too, also where IPv6 is off
