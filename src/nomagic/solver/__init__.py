"""The algorithm. It sees a system only through `protocol.Ansatz`."""
