"""Simulated sensors on real ptys and sockets, at the wire's pace, with faults on demand."""
