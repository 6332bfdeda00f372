"""The protocol on gRPC."""
