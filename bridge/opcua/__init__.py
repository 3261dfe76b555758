"""The OPC UA server. `names`, `limits`, `certificate` and `trust` load without asyncua."""
