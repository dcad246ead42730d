"""A TCP relay on loopback that can delay, stall and cut what passes through it."""

import contextlib
import queue
import socket
import struct
import threading
import time
from collections.abc import Callable


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Relay:
    def __init__(self, target_port: int, round_trip: float = 0.0, port: int = 0) -> None:
        self._target, self._delay = ("127.0.0.1", target_port), round_trip / 2
        self._listener = socket.create_server(("127.0.0.1", port))
        self._sockets: list[socket.socket] = []
        self._stalled: set[socket.socket] = set()
        self.port = self._listener.getsockname()[1]
        self.cuts = self.connections = 0
        self.stalls_new = False  # connections, from their first byte
        self.passed = {"up": 0, "down": 0}
        # Sees each piece and its direction, and says whether the link survives it
        self.allow: Callable[[str, bytes], bool] = lambda direction, piece: True
        _in_thread(self._accept)

    def __enter__(self) -> "Relay":
        return self

    def __exit__(self, *_: object) -> None:
        self.refuse_more()
        self.cut()

    def refuse_more(self) -> None:
        """Open connections go on working, and new ones fail."""
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def cut(self) -> None:
        """Reset every open connection. New ones work."""
        ends, self._sockets, self.cuts = self._sockets, [], self.cuts + 1
        for end in ends:
            with contextlib.suppress(OSError), end:
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.shutdown(socket.SHUT_RDWR)

    def stall(self) -> None:
        """Every open connection stays open and carries nothing more. New ones work."""
        self._stalled.update(self._sockets)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._stalled.update([near, far] * self.stalls_new)
                for source, sink, direction in ((near, far, "up"), (far, near, "down")):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    in_flight: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
                    _in_thread(self._read, source, direction, in_flight)
                    _in_thread(self._write, sink, in_flight)
                self._sockets += [near, far]
                self.connections += 1

    def _read(self, source: socket.socket, direction: str, in_flight: queue.SimpleQueue) -> None:
        with contextlib.suppress(OSError):
            while piece := source.recv(1 << 16):
                if not self.allow(direction, piece):
                    self.cut()
                    break
                self.passed[direction] += len(piece)
                in_flight.put((time.monotonic() + self._delay, piece))
        in_flight.put((0.0, b""))

    def _write(self, sink: socket.socket, in_flight: queue.SimpleQueue) -> None:
        with contextlib.suppress(OSError):
            for due, piece in iter(in_flight.get, (0.0, b"")):
                time.sleep(max(0.0, due - time.monotonic()))
                if sink not in self._stalled:
                    sink.sendall(piece)
            if sink not in self._stalled:
                sink.shutdown(socket.SHUT_WR)


def _in_thread(work: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()
