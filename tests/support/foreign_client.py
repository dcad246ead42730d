"""A site written from proto/ and docs/reference/protocol.md alone. It imports nothing of fedsp.

Usage: foreign_client.py FOLDER ADDRESS NAME SEED, where FOLDER holds protoc's output.
Its oracle is F(z) = z + a seeded offset.
"""

import json
import queue
import sys

import grpc
import numpy as np

folder, address, name, seed = sys.argv[1:]
sys.path.insert(0, folder)
import fedsp_pb2 as pb  # noqa: E402

outbox = queue.SimpleQueue()
channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
session = channel.stream_stream(
    "/fedsp.v1.Federation/Session", pb.Frame.SerializeToString, pb.Frame.FromString
)
frames = session(iter(outbox.get, None), wait_for_ready=True, timeout=60)
outbox.put(pb.Frame(join=pb.Join(version=1, name=name)))

welcome = next(frames).welcome
size = sum(block["size"] for block in json.loads(welcome.terms)["problem"]["blocks"].values())
offset = np.random.default_rng(int(seed)).standard_normal(size)
outbox.put(pb.Frame(profile=pb.Profile(weight=1, fingerprint=seed)))

for frame in frames:
    data = frame.data
    while len(data) < 8 * sum(frame.sizes):
        data += next(frames).data
    if frame.HasField("task"):
        points = np.frombuffer(data, "<f8").reshape(-1, size)
        raw = np.dot(frame.task.evaluate.factors, points + offset).astype("<f8").tobytes()
        chunks = [raw[k : k + welcome.chunk_bytes] for k in range(0, len(raw), welcome.chunk_bytes)]
        reply = pb.Reply(calls=len(points))
        outbox.put(pb.Frame(id=frame.id, reply=reply, sizes=[size], data=chunks[0]))
        for k, chunk in enumerate(chunks[1:], 1):
            outbox.put(pb.Frame(id=frame.id, chunk=k, data=chunk))
    else:
        outbox.put(pb.Frame(id=frame.id, ready=pb.Ready()))
    if frame.HasField("finish"):
        print(frame.finish.status, *frame.finish.blocks)
        outbox.put(None)
assert "fedsp" not in sys.modules
