"""The read-only status page, the JSON snapshot, health and metrics."""
