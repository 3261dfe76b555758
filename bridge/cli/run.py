import logging
from typing import Annotated

import typer

from bridge.cli.shared import ConfigFile
from bridge.logs import set_up_logging


def run(
    config: ConfigFile,
    debug: Annotated[bool, typer.Option("--debug", help="Also log clients' bad requests.")] = False,
) -> None:
    """Run the daemon. SIGHUP reloads CONFIG."""
    from bridge.config import load_config
    from bridge.daemon import Daemon

    set_up_logging(logging.DEBUG if debug else logging.INFO)
    Daemon(lambda: load_config(config)).run()
