"""How parties reach each other: frames, gRPC channels, and certificates.

A message is a frame of protobuf with raw vectors after it, in chunks (`frames`). `channels` carry
frames over mutual TLS, with the certificates of a `kit`. Where a call fails, `diagnose` finds out
why. The two `_pb2` modules are generated from `proto/`.
"""
