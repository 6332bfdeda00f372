"""The wire format of rowmesh: .proto files and their generated stubs."""
