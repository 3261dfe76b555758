"""Serial ports, and the thread that owns each one."""
