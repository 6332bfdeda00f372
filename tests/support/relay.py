"""A TCP relay on loopback that can record traffic, and hold it up at a chosen point of a job."""

import contextlib
import math
import socket
import threading
import time
import weakref


class Valve:
    """Lets a number of bytes pass, over all its relays together, and holds back the rest."""

    def __init__(self):
        self._changed, self._left = threading.Condition(), math.inf
        self.bytes_per_second = math.inf  # for each direction of each connection

    @property
    def shut(self):
        return self._left <= 0

    def open(self, size=math.inf):
        with self._changed:
            self._left = size
            self._changed.notify_all()

    def admit(self, size):
        with self._changed:
            self._changed.wait_for(lambda: not self.shut)
            self._left -= size
        time.sleep(size / self.bytes_per_second)


class Relay:
    def __init__(self, target, valve):
        self._target, self._valve = target, valve
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.recording = self._severed = False
        self._connections = weakref.WeakSet()
        # What the target was sent, and what it sent back, for each connection.
        self.inbound, self.outbound = [], []
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        _hang_up(self._listener)
        self._listener.close()

    @contextlib.contextmanager
    def severed(self):
        self._severed = True
        for connection in list(self._connections):
            _hang_up(connection)
        try:
            yield
        finally:
            self._severed = False

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._connections.add(near)
                if self._severed:
                    _hang_up(near)
                threading.Thread(target=self._serve, args=[near], daemon=True).start()

    def _serve(self, near):
        target = ("127.0.0.1", self._target)
        with near, contextlib.suppress(OSError), socket.create_connection(target) as far:
            self.inbound.append(record := bytearray())
            self.outbound.append(answers := bytearray())
            back = threading.Thread(target=self._pump, args=[far, near, answers], daemon=True)
            back.start()
            self._pump(near, far, record)
            back.join()

    def _pump(self, source, sink, record):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self._valve.admit(len(data))
                if self.recording:
                    record += data
                sink.sendall(data)
        _hang_up(source)
        _hang_up(sink)


def _hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
