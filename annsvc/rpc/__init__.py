"""The gRPC service: wire codec, server and clients."""
