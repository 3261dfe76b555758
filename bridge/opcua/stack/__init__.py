"""Every subclass of asyncua's internals, and so every workaround, is in this package."""
