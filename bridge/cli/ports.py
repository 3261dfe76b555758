from bridge.cli.shared import table


def ports() -> None:
    """List the serial adapters and their stable names."""
    from bridge.lines.adapters import adapters

    found = list(adapters())
    if not found:
        print("No serial port found. Plug in the adapter; `dmesg` shows whether Linux saw it.")
        return
    rows = [(a.stable_name or a.node, a.node, a.driver, a.product, a.warning) for a in found]
    print(table([("port", "device", "driver", "product", "warning"), *rows]))
