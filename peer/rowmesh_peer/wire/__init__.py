"""Protobuf messages to typed values and back. All that arrives is checked here."""
