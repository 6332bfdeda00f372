"""All that runs on a data owner's host. Internal: the public interface is `rowmesh`."""
